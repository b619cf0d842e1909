sla2_library(sla2_job_output PCH plain
  SOURCES artifacts.cpp fence.cpp output_folder.cpp output_lock.cpp output_paths.cpp report_json.cpp shared_tasks.cpp
          task_files.cpp task_result.cpp
  PUBLIC sla2_job_plan)
