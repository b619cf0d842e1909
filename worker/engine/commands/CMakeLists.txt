add_subdirectory(bench)
add_subdirectory(data)
add_subdirectory(sample)
add_subdirectory(selftest)

sla2_library(sla2_commands PCH engine
  SOURCES run_job.cpp run_rank.cpp supervision.cpp
  PUBLIC sla2_stages sla2_bench sla2_data_command sla2_sample sla2_selftest
  PRIVATE sla2_job_preflight)
