sla2_test(calibration_test PCH engine SOURCES calibration_test.cpp PRIVATE sla2_calibration)
