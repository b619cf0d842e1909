sla2_test(training_test PCH engine SOURCES training_test.cpp PRIVATE sla2_training)
