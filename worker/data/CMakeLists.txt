# Files to pixels. It needs no LibTorch, and so builds and is tested quickly.
sla2_library(sla2_clips PCH plain
  SOURCES cache_index.cpp clip.cpp gang.cpp holdout.cpp manifest.cpp picture.cpp survey.cpp video_file.cpp
  PUBLIC sla2_common
  PRIVATE PkgConfig::libav nlohmann_json::nlohmann_json spdlog::spdlog)

# sla2_model comes first, so that its static protobuf reaches the linker before the shared one.
sla2_library(sla2_data PCH engine
  SOURCES cache.cpp dataset.cpp encoder.cpp prepare.cpp
  PUBLIC sla2_model sla2_clips
  PRIVATE spdlog::spdlog)

sla2_library(sla2_data_command PCH plain
  SOURCES command.cpp overview.cpp
  PRIVATE sla2_clips CLI11::CLI11 PkgConfig::libav nlohmann_json::nlohmann_json spdlog::spdlog)
