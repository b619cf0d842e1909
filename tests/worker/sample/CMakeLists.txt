sla2_test(sample_test PCH engine SOURCES similarity_test.cpp PRIVATE sla2_sample)
