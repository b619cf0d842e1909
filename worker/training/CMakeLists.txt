sla2_library(sla2_training PCH tensor
  SOURCES adamw.cpp flow_matching.cpp randomness.cpp
  PUBLIC sla2_data sla2_model
  PRIVATE PkgConfig::xxhash)
