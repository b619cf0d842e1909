sla2_library(sla2_agent
  SOURCES agent.cpp gpus.cpp keeper.cpp machine.cpp metrics.cpp process.cpp rank.cpp rank_record.cpp
  PCH service
  PUBLIC sla2_rpc
  PRIVATE sla2_job_output ${CMAKE_DL_LIBS})

sla2_program(sla2_worker_main PCH plain OUTPUT_NAME sla2-worker SOURCES main.cpp PRIVATE sla2_agent CLI11::CLI11)
