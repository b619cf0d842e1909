sla2_test(parallel_test PCH engine SOURCES communicator_test.cpp gangs.cpp trainee_test.cpp PRIVATE sla2_training spdlog::spdlog)

foreach(ranks 2 3 4)
  add_test(NAME parallel_test_mpi_${ranks}
    COMMAND mpirun --allow-run-as-root --oversubscribe --mca btl self,vader -n ${ranks} $<TARGET_FILE:parallel_test>
            --gtest_brief=1)
endforeach()

if(SLA2_CUDA)
  sla2_test(gpu_test PCH engine SOURCES gpu_test.cpp PRIVATE sla2_parallel)
  set_tests_properties(gpu_test PROPERTIES ENVIRONMENT "CUDA_VISIBLE_DEVICES=;LD_LIBRARY_PATH=${CMAKE_LIBRARY_OUTPUT_DIRECTORY}")
endif()
