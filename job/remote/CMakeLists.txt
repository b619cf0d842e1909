sla2_library(sla2_job_remote PCH plain
  SOURCES client.cpp delivery.cpp hub.cpp hub_layouts.cpp mirror.cpp object_store.cpp staging.cpp transfer.cpp
  PUBLIC sla2_job_output)
