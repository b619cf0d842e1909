sla2_test(report_test PCH plain SOURCES report_test.cpp PRIVATE sla2_report sla2_common nlohmann_json::nlohmann_json)
