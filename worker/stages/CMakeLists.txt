sla2_library(sla2_stages PCH engine
  SOURCES
    calibrate.cpp confinement.cpp diffusion_training.cpp evaluate.cpp export.cpp finetune.cpp handover.cpp journal.cpp prepare.cpp
    pretrain.cpp prompt_sampler.cpp run_task.cpp step_loop.cpp summary.cpp task_files.cpp task_result.cpp together.cpp tuned_model.cpp
  PUBLIC sla2_calibration sla2_checkpoint sla2_common sla2_parallel
  PRIVATE nlohmann_json::nlohmann_json sla2_report sla2_sample spdlog::spdlog)
