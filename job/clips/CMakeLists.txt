sla2_library(sla2_job_clips PCH plain
  SOURCES caption_files.cpp caption_table.cpp clip_list.cpp csv.cpp input_files.cpp prompt_list.cpp table_paths.cpp
  PUBLIC sla2_job_spec)
