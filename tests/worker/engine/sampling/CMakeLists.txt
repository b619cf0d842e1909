sla2_test(sampling_test PCH engine SOURCES similarity_test.cpp PRIVATE sla2_sampling)
