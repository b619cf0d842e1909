sla2_library(sla2_checkpoint PCH engine
  SOURCES checkpoints.cpp fence.cpp saver.cpp state.cpp
  PUBLIC sla2_model sla2_proto
  PRIVATE nlohmann_json::nlohmann_json spdlog::spdlog)
