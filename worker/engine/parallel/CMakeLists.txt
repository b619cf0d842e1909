sla2_library(sla2_parallel PCH engine
  SOURCES bucket.cpp c10d.cpp communicator.cpp host_addresses.cpp mesh.cpp mpi.cpp parameters.cpp sequence.cpp
  PUBLIC sla2_device
  PRIVATE sla2_base PkgConfig::mpi)
target_compile_definitions(sla2_parallel PRIVATE OMPI_SKIP_MPICXX)
