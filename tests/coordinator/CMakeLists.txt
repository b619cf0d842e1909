sla2_test(coordinator_test
  SOURCES address_test.cpp coordinator_test.cpp job_change_test.cpp scheduler_test.cpp store_test.cpp
  PCH service
  PRIVATE sla2_common sla2_coordinator)

sla2_pytest(coordinator_processes)
