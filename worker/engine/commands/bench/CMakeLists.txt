sla2_library(sla2_bench PCH engine
  SOURCES attention.cpp attention_report.cpp command.cpp step.cpp video.cpp
  PRIVATE CLI11::CLI11 fmt::fmt nlohmann_json::nlohmann_json sla2_base sla2_ops sla2_parallel sla2_training spdlog::spdlog)
