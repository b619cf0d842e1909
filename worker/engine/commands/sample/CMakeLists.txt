sla2_library(sla2_sample PCH engine
  SOURCES choices.cpp command.cpp orders.cpp run.cpp
  PRIVATE sla2_task sla2_device sla2_job_clips CLI11::CLI11)
