sla2_program(sla2_stand_in_engine PCH engine SOURCES stand_in_engine.cpp stand_in_gpu.cpp PRIVATE sla2_stages sla2_job_preflight)
set_target_properties(sla2_stand_in_engine PROPERTIES RUNTIME_OUTPUT_DIRECTORY "${PROJECT_BINARY_DIR}/tests/bin")

if(SLA2_CUDA)
  sla2_test(gpu_test PCH engine SOURCES gpu_test.cpp PRIVATE sla2_device)
  set_tests_properties(gpu_test PROPERTIES ENVIRONMENT "CUDA_VISIBLE_DEVICES=;LD_LIBRARY_PATH=${CMAKE_LIBRARY_OUTPUT_DIRECTORY}")
endif()
