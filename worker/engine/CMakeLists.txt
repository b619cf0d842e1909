sla2_program(sla2_engine OUTPUT_NAME sla2-engine PCH tensor
  SOURCES commands.cpp main.cpp
  PRIVATE CLI11::CLI11 sla2_bench sla2_sample sla2_stages spdlog::spdlog)
set_source_files_properties(main.cpp PROPERTIES COMPILE_DEFINITIONS SLA2_VERSION="${PROJECT_VERSION}")
