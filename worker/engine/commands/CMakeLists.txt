add_subdirectory(bench)
add_subdirectory(data)
add_subdirectory(sample)
add_subdirectory(selftest)

sla2_library(sla2_commands PCH engine
  SOURCES export.cpp run_job.cpp run_rank.cpp supervision.cpp
  PUBLIC sla2_stages sla2_bench sla2_data_command sla2_sample sla2_selftest sla2_job_preflight
  PRIVATE CLI11::CLI11)
