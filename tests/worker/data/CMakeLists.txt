sla2_test(clip_test PCH plain SOURCES clip_test.cpp gang_test.cpp PRIVATE sla2_clips fmt::fmt)
    sla2_test(prepare_test PCH engine SOURCES prepare_test.cpp PRIVATE sla2_data spdlog::spdlog)
