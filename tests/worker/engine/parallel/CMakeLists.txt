sla2_library(sla2_test_gangs PCH engine SOURCES gangs.cpp PUBLIC sla2_parallel GTest::gtest)

sla2_test(parallel_test PCH engine SOURCES communicator_test.cpp PRIVATE sla2_test_gangs)
sla2_test_under_mpi(parallel_test)
