# Wan unescapes captions with Python's table of HTML entities.
execute_process(
  COMMAND "${SLA2_PYTHON}" -c [[
from html.entities import html5
for name, text in sorted(html5.items()):
    print('{"%s", "%s"},' % (name, "".join("\\%03o" % byte for byte in text.encode())))
]] OUTPUT_VARIABLE html_entities COMMAND_ERROR_IS_FATAL ANY)
file(CONFIGURE OUTPUT generated/html_entities.inc CONTENT "${html_entities}" @ONLY)

sla2_library(sla2_captions PCH plain
  SOURCES caption.cpp
  PRIVATE sla2_base ICU::uc)
target_include_directories(sla2_captions SYSTEM PRIVATE "${CMAKE_CURRENT_BINARY_DIR}/generated")

sla2_library(sla2_wan PCH engine
  SOURCES codec.cpp cross_attention.cpp dit.cpp given_loras.cpp linear.cpp lora.cpp model_folder.cpp pipeline_folder.cpp
          pixels_codec.cpp qk_norm.cpp sampler.cpp text_encoder.cpp time_winograd.cpp vae.cpp
  PUBLIC sla2_model_attention
  PRIVATE sla2_captions PkgConfig::sentencepiece)
