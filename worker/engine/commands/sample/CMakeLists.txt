sla2_library(sla2_sample PCH engine
  SOURCES command.cpp run.cpp
  PRIVATE sla2_sampling sla2_device sla2_job_clips sla2_job_spec CLI11::CLI11)
