sla2_library(sla2_device PCH engine
  SOURCES gpu.cpp host_copy.cpp peer_waits.cpp precision.cpp tensor_memory.cpp
  PUBLIC sla2::torch
  PRIVATE sla2_base sla2_ops)

# To preload into Python, so that PyTorch is as fast there as in the engine.
sla2_library(sla2_mkl_dispatch SHARED SOURCES mkl_dispatch.cpp)

if(SLA2_CUDA)
  sla2_library(sla2_gpu SHARED SOURCES cuda_module.cpp PRIVATE sla2::torch_cuda ${CMAKE_DL_LIBS})
  target_compile_definitions(sla2_gpu PRIVATE USE_C10D_NCCL)
  add_dependencies(sla2_device sla2_gpu)
endif()
