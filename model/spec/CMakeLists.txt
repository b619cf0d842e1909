sla2_library(sla2_model_spec PCH plain
  SOURCES dit_config.cpp grid.cpp intervals.cpp methods.cpp model_spec.cpp part_sizes.cpp sampler_settings.cpp
  PUBLIC sla2_base)
# For the sizes of the blocks, which are headers without LibTorch.
target_include_directories(sla2_model_spec PRIVATE $<TARGET_PROPERTY:sla2_cpu_kernels,INTERFACE_INCLUDE_DIRECTORIES>)
