sla2_test(training_test PCH tensor SOURCES training_test.cpp PRIVATE sla2_training)
