# Files to pixels and text. It needs no LibTorch, and so builds and is tested quickly.
sla2_library(sla2_clips
  SOURCES caption.cpp clip.cpp digest.cpp manifest.cpp picture.cpp video_file.cpp
  PUBLIC sla2_common
  PRIVATE PkgConfig::libav PkgConfig::xxhash nlohmann_json::nlohmann_json spdlog::spdlog)

sla2_library(sla2_data PCH tensor
  SOURCES cache.cpp dataset.cpp prepare.cpp
  PUBLIC sla2_clips sla2_model
  PRIVATE spdlog::spdlog)
