# Files to pixels. It needs no LibTorch, and so builds and is tested quickly.
sla2_library(sla2_decoding PCH plain
  SOURCES avif_file.cpp cache_index.cpp clip.cpp filters.cpp footage.cpp gang.cpp holdout.cpp manifest.cpp picture.cpp
          still_tags.cpp survey.cpp timeline.cpp video_file.cpp
  PUBLIC sla2_job_clips sla2_job_output
  PRIVATE PkgConfig::avfilter PkgConfig::avif PkgConfig::libav)

# sla2_wan comes first, so that its static protobuf reaches the linker before the shared one.
sla2_library(sla2_data PCH engine
  SOURCES cache.cpp cache_filler.cpp dataset.cpp encoder.cpp prepare.cpp sampled_clips.cpp
  PUBLIC sla2_wan sla2_decoding)
