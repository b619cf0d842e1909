sla2_library(sla2_sampling PCH engine
  SOURCES mp4.cpp similarity.cpp video.cpp
  PUBLIC sla2_wan
  PRIVATE PkgConfig::libav)
