sla2_library(sla2_cli
  SOURCES client.cpp commands.cpp completion.cpp folder_views.cpp follow.cpp json.cpp progress.cpp run.cpp
          terminal.cpp users.cpp views.cpp
          fetch.cpp submit.cpp upload.cpp
  PCH service
  PUBLIC sla2_agent
  PRIVATE sla2_job_preflight sla2_coordinator ICU::uc nlohmann_json::nlohmann_json)

sla2_program(sla2_cli_main PCH plain OUTPUT_NAME sla2 SOURCES main.cpp PRIVATE sla2_cli sla2_job_preflight CLI11::CLI11)
