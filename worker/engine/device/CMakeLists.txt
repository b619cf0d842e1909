sla2_library(sla2_device PCH engine
  SOURCES gpu.cpp tensor_memory.cpp
  PUBLIC sla2::torch)

if(SLA2_CUDA)
  sla2_library(sla2_gpu SHARED SOURCES nccl.cpp PRIVATE sla2::torch_cuda)
  target_compile_definitions(sla2_gpu PRIVATE USE_C10D_NCCL)
  add_dependencies(sla2_device sla2_gpu)
endif()
