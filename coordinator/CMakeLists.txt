add_subdirectory(web)

sla2_library(sla2_coordinator
  SOURCES accounting.cpp admission.cpp archive.cpp blame.cpp commit.cpp coordinator.cpp heartbeat.cpp
          job_change.cpp job_metrics.cpp lane.cpp lifecycle.cpp metrics.cpp outlook.cpp reader.cpp roster.cpp
          scheduler.cpp scheduling_pass.cpp schema.cpp server.cpp services.cpp sqlite.cpp state_folder.cpp store.cpp
          summary.cpp
          gate.cpp job_paths.cpp owners.cpp user_service.cpp users.cpp
          file_service.cpp output_files.cpp uploads.cpp
          web/gateway.cpp web/http_server.cpp web/site.cpp
  PCH service
  PUBLIC sla2_rpc
  PRIVATE sla2_job_preflight sla2_page_files nlohmann_json::nlohmann_json PkgConfig::microhttpd
          SQLite::SQLite3 ${SLA2_GRPC_REFLECTION})

sla2_program(sla2_coordinator_main PCH plain OUTPUT_NAME sla2-coordinator SOURCES main.cpp PRIVATE sla2_coordinator CLI11::CLI11)
