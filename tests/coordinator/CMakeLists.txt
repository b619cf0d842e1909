sla2_test(coordinator_test
  SOURCES address_test.cpp coordinator_test.cpp job_change_test.cpp scheduler_test.cpp store_test.cpp
  PCH service
  PRIVATE sla2_job_output sla2_coordinator)

sla2_test(metrics_test SOURCES metrics_test.cpp PCH service PRIVATE sla2_coordinator)

sla2_pytest(coordinator_processes)

sla2_program(service_bench SOURCES service_bench.cpp PCH service PRIVATE sla2_job_output sla2_coordinator)
set_target_properties(service_bench PROPERTIES RUNTIME_OUTPUT_DIRECTORY "${PROJECT_BINARY_DIR}/tests/bin")
