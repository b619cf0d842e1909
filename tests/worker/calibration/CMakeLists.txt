sla2_test(calibration_test PCH tensor SOURCES calibration_test.cpp PRIVATE sla2_calibration)
