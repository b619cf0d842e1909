sla2_test(training_test PCH engine SOURCES training_test.cpp PRIVATE sla2_training)

sla2_test(trainee_test PCH engine
  SOURCES distribution_matching_test.cpp parallel_decoding_test.cpp trainee_test.cpp
  PRIVATE sla2_training sla2_test_gangs)
sla2_test_under_mpi(trainee_test)
