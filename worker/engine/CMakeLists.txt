sla2_program(sla2_engine OUTPUT_NAME sla2-engine PCH engine
  SOURCES job.cpp main.cpp rank.cpp supervision.cpp tensor_memory.cpp
  PRIVATE CLI11::CLI11 sla2_bench sla2_data_command sla2_sample sla2_selftest sla2_stages spdlog::spdlog)
set_source_files_properties(main.cpp PROPERTIES COMPILE_DEFINITIONS SLA2_VERSION="${PROJECT_VERSION}")
