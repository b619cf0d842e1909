sla2_test(task_test PCH engine
  SOURCES confinement_test.cpp
  PRIVATE sla2_task)
