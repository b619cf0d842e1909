sla2_library(sla2_job_output PCH plain
  SOURCES artifacts.cpp checkpoint_folder.cpp cleaning.cpp fence.cpp given_inputs.cpp output_folder.cpp output_lock.cpp
          output_paths.cpp report_json.cpp revision.cpp shared_tasks.cpp stored_run.cpp task_files.cpp task_result.cpp
          kept_work.cpp staged_copies.cpp
  PUBLIC sla2_job_plan
  PRIVATE sla2_job_clips)
