sla2_library(sla2_sample PCH engine
  SOURCES command.cpp mp4.cpp run.cpp similarity.cpp video.cpp
  PUBLIC sla2_model
  PRIVATE sla2_common sla2_parallel CLI11::CLI11 fmt::fmt PkgConfig::libav)
