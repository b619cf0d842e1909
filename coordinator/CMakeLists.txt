add_subdirectory(shared)

sla2_library(sla2_coordinator
  SOURCES blame.cpp coordinator.cpp heartbeat.cpp job_change.cpp lifecycle.cpp metrics.cpp scheduler.cpp server.cpp
          sqlite.cpp store.cpp
  PCH service
  PUBLIC sla2_service_shared
  PRIVATE sla2_common SQLite::SQLite3)

sla2_program(sla2_coordinator_main OUTPUT_NAME sla2-coordinator SOURCES main.cpp PRIVATE sla2_coordinator CLI11::CLI11)
