sla2_library(sla2_checkpoint PCH engine
  SOURCES checkpoints.cpp fence.cpp saver.cpp state.cpp
  PUBLIC sla2_model
  PRIVATE nlohmann_json::nlohmann_json PkgConfig::xxhash spdlog::spdlog)
