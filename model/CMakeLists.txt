# Wan unescapes captions with Python's table of HTML entities.
execute_process(
  COMMAND "${SLA2_PYTHON}" -c [[
from html.entities import html5
for name, text in sorted(html5.items()):
    print('{"%s", "%s"},' % (name, "".join("\\%03o" % byte for byte in text.encode())))
]] OUTPUT_VARIABLE html_entities COMMAND_ERROR_IS_FATAL ANY)
file(CONFIGURE OUTPUT generated/html_entities.inc CONTENT "${html_entities}" @ONLY)

# All that needs no tensors: sizes, names, captions, file formats and where files lie.
sla2_library(sla2_model_formats PCH plain
  SOURCES caption.cpp dit_config.cpp grid.cpp json_file.cpp layout.cpp mapped_file.cpp original_names.cpp
          part_sizes.cpp pickle.cpp pth_archive.cpp safetensors_header.cpp stored_dit.cpp stored_parts.cpp stored_router.cpp tensor_index.cpp weight_index.cpp
  PUBLIC sla2_base nlohmann_json::nlohmann_json
  PRIVATE fmt::fmt ICU::uc PkgConfig::libzip)
target_include_directories(sla2_model_formats SYSTEM PRIVATE "${CMAKE_CURRENT_BINARY_DIR}/generated")

sla2_library(sla2_model PCH engine
  SOURCES codec.cpp dit.cpp lora.cpp model_folder.cpp pipeline_folder.cpp pixels_codec.cpp qk_norm.cpp router.cpp
          safetensors.cpp sampler.cpp sparse_attention.cpp text_encoder.cpp vae.cpp weights.cpp
  PUBLIC sla2::torch sla2_model_formats sla2_ops
  PRIVATE fmt::fmt spdlog::spdlog PkgConfig::sentencepiece)
