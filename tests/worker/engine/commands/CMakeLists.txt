sla2_test(step_check_test PCH engine SOURCES step_check_test.cpp PRIVATE sla2_selftest sla2_test_gangs)
