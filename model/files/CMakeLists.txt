# Where the files lie and what they hold, which needs no LibTorch.
sla2_library(sla2_model_index PCH plain
  SOURCES hub_cache.cpp json_file.cpp mapped_file.cpp original_names.cpp part_files.cpp pickle.cpp pth_archive.cpp
          safetensors_header.cpp stored_dit.cpp stored_lora.cpp stored_model.cpp stored_parts.cpp
          stored_router.cpp stored_sampling.cpp stored_tokenizer.cpp tensor_index.cpp weight_index.cpp
  PUBLIC sla2_model_spec
  PRIVATE PkgConfig::libzip)

sla2_library(sla2_model_files PCH engine
  SOURCES safetensors.cpp weights.cpp
  PUBLIC sla2::torch sla2_model_index)
