sla2_test(sampling_test PCH engine SOURCES motion_test.cpp similarity_test.cpp PRIVATE sla2_sampling)
