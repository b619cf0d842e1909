sla2_library(sla2_sampling PCH engine
  SOURCES motion.cpp mp4.cpp similarity.cpp video.cpp
  PUBLIC sla2_wan sla2_proto
  PRIVATE PkgConfig::libav)
