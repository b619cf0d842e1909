sla2_library(sla2_parallel PCH tensor
  SOURCES c10d.cpp communicator.cpp
  PUBLIC sla2::torch)
