sla2_test(coordinator_test
  SOURCES accounting_test.cpp address_test.cpp coordinator_test.cpp job_change_test.cpp job_paths_test.cpp load_test.cpp metrics_test.cpp
          restore_test.cpp users_test.cpp scheduler_test.cpp steering_test.cpp store_test.cpp
  PCH service
  PRIVATE sla2_job_output sla2_coordinator)

sla2_pytest(coordinator_processes)

foreach(bench gang_bench service_bench web_bench)
  sla2_program(${bench} SOURCES ${bench}.cpp PCH service PRIVATE sla2_job_output sla2_coordinator)
  set_target_properties(${bench} PROPERTIES RUNTIME_OUTPUT_DIRECTORY "${PROJECT_BINARY_DIR}/tests/bin")
endforeach()
find_package(CURL REQUIRED)
target_link_libraries(web_bench PRIVATE CURL::libcurl)
