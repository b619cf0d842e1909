sla2_library(sla2_report PCH plain
  SOURCES chart.cpp comparison.cpp html.cpp report_html.cpp report_json.cpp scores.cpp tensorboard.cpp video.cpp wording.cpp
  PUBLIC sla2_proto
  PRIVATE sla2_common fmt::fmt nlohmann_json::nlohmann_json PkgConfig::libav spdlog::spdlog)
