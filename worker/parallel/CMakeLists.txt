sla2_library(sla2_parallel PCH engine
  SOURCES bucket.cpp c10d.cpp communicator.cpp gpu.cpp mpi.cpp network.cpp parameters.cpp sequence.cpp
  PUBLIC sla2::torch
  PRIVATE sla2_base PkgConfig::mpi spdlog::spdlog)
target_compile_definitions(sla2_parallel PRIVATE OMPI_SKIP_MPICXX)

if(SLA2_CUDA)
  sla2_library(sla2_gpu SHARED SOURCES nccl.cpp PRIVATE sla2::torch_cuda)
  target_compile_definitions(sla2_gpu PRIVATE USE_C10D_NCCL)
  add_dependencies(sla2_parallel sla2_gpu)
endif()
