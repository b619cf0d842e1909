sla2_library(sla2_job_preflight PCH plain
  SOURCES check_base.cpp check_inputs.cpp confinement.cpp files_of_input.cpp inheritance.cpp load_job.cpp
          remote_inputs.cpp
  PUBLIC sla2_job_clips sla2_job_output sla2_job_remote)
