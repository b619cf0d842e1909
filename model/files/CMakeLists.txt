# Where the files lie and what they hold, which needs no LibTorch.
sla2_library(sla2_model_index PCH plain
  SOURCES awaited_parts.cpp hub_cache.cpp json_file.cpp mapped_file.cpp original_names.cpp part_files.cpp pickle.cpp pth_archive.cpp
          safetensors_header.cpp stored_dit.cpp stored_lora.cpp stored_model.cpp stored_parts.cpp
          stored_router.cpp stored_sampling.cpp stored_tokenizer.cpp tensor_index.cpp weight_index.cpp
          bounded_json.cpp contents.cpp finite_weights.cpp limits.cpp part_search.cpp relatives.cpp weight_files.cpp
  PUBLIC sla2_model_spec
  PRIVATE PkgConfig::libzip)
# For the size of a router's blocks, which is in a header without LibTorch.
target_include_directories(sla2_model_index PRIVATE $<TARGET_PROPERTY:sla2_cpu_kernels,INTERFACE_INCLUDE_DIRECTORIES>)

sla2_library(sla2_model_files PCH engine
  SOURCES safetensors.cpp weights.cpp
  PUBLIC sla2::torch sla2_model_index)
