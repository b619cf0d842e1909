# diffusers and transformers make the expected values afresh for each run.
set(references "${CMAKE_CURRENT_BINARY_DIR}/references")
add_test(NAME model_references COMMAND "${SLA2_PYTHON}" -B "${CMAKE_CURRENT_SOURCE_DIR}/make_references.py" "${references}")
set_tests_properties(model_references PROPERTIES FIXTURES_SETUP model_references ENVIRONMENT HF_HUB_OFFLINE=1)
add_compile_definitions(SLA2_REFERENCES="${references}")

sla2_test(model_formats_test PCH plain
  SOURCES fingerprint_test.cpp formats_test.cpp
  PRIVATE sla2_captions sla2_model_parsers_sanitized fmt::fmt PkgConfig::libav)
sla2_test(model_test PCH engine
  SOURCES checkpoint_test.cpp cross_attention_test.cpp dit_test.cpp encoders_test.cpp linear_test.cpp
  PRIVATE sla2_wan)
set_tests_properties(model_formats_test model_test PROPERTIES FIXTURES_REQUIRED model_references)

sla2_program(sla2_export_model PCH engine SOURCES export_model.cpp PRIVATE sla2_wan)
set_target_properties(sla2_export_model PROPERTIES RUNTIME_OUTPUT_DIRECTORY "${PROJECT_BINARY_DIR}/tests/bin")
