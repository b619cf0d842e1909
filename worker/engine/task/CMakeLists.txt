sla2_library(sla2_task PCH engine
  SOURCES arrival.cpp comfyui.cpp comfyui_weights.cpp comfyui_workflow.cpp divergence.cpp lead.cpp pipeline.cpp
          previews.cpp prompt_sampler.cpp run_task.cpp sample_requests.cpp starting_point.cpp step_loop.cpp task_inputs.cpp
          together.cpp train.cpp tuned_model.cpp tuning.cpp
  PUBLIC sla2_calibration sla2_job_preflight sla2_job_report sla2_sampling)
