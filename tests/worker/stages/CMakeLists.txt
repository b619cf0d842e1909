sla2_test(stages_test PCH plain SOURCES confinement_test.cpp PRIVATE sla2_stages)

sla2_program(sla2_stand_in_engine PCH engine SOURCES stand_in_engine.cpp stand_in_gpu.cpp PRIVATE sla2_stages)
set_target_properties(sla2_stand_in_engine PROPERTIES RUNTIME_OUTPUT_DIRECTORY "${PROJECT_BINARY_DIR}/tests/bin")
