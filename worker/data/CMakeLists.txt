# Files to pixels and text. It needs no LibTorch, and so builds and is tested quickly.
sla2_library(sla2_clips
  SOURCES caption.cpp clip.cpp digest.cpp manifest.cpp picture.cpp video_file.cpp
  PUBLIC sla2_common
  PRIVATE PkgConfig::libav PkgConfig::xxhash nlohmann_json::nlohmann_json spdlog::spdlog)

# sla2_model comes first, so that its static protobuf reaches the linker before the shared one.
sla2_library(sla2_data PCH tensor
  SOURCES cache.cpp dataset.cpp prepare.cpp
  PUBLIC sla2_model sla2_clips
  PRIVATE spdlog::spdlog)
