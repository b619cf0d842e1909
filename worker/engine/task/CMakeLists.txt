sla2_library(sla2_task PCH engine
  SOURCES confinement.cpp prompt_sampler.cpp run_task.cpp step_loop.cpp task_inputs.cpp
          together.cpp train.cpp tuned_model.cpp
  PUBLIC sla2_calibration sla2_job_report
  PRIVATE sla2_sampling)
