# On its own, so that the CUDA emulator's tests can run these checks too.
sla2_library(sla2_operator_checks PCH engine SOURCES operator_checks.cpp PUBLIC sla2_ops PRIVATE fmt::fmt sla2_definition)

sla2_library(sla2_selftest PCH engine
  SOURCES collective_check.cpp command.cpp rank_processes.cpp selftest.cpp step_check.cpp
  PUBLIC sla2_parallel
  PRIVATE CLI11::CLI11 nlohmann_json::nlohmann_json sla2_base sla2_bench sla2_operator_checks sla2_training spdlog::spdlog)
set_source_files_properties(selftest.cpp PROPERTIES COMPILE_DEFINITIONS SLA2_VERSION="${PROJECT_VERSION}")
