sla2_library(sla2_coordinator
  SOURCES admission.cpp blame.cpp coordinator.cpp heartbeat.cpp job_change.cpp job_metrics.cpp lifecycle.cpp metrics.cpp
          roster.cpp scheduler.cpp scheduling_pass.cpp server.cpp sqlite.cpp store.cpp
  PCH service
  PUBLIC sla2_rpc
  PRIVATE sla2_job_output SQLite::SQLite3 ${SLA2_GRPC_REFLECTION})

sla2_program(sla2_coordinator_main PCH plain OUTPUT_NAME sla2-coordinator SOURCES main.cpp PRIVATE sla2_coordinator CLI11::CLI11)
