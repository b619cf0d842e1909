sla2_library(sla2_job_clips PCH plain
  SOURCES caption_files.cpp caption_table.cpp clip_list.cpp companions.cpp csv.cpp frame_folder.cpp input_files.cpp
          json_table.cpp packed_sets.cpp prompt_list.cpp set_size.cpp table_paths.cpp table_rows.cpp
  PUBLIC sla2_job_spec)

# pip installs this command, and a build folder has it beside the others.
file(MAKE_DIRECTORY "${PROJECT_BINARY_DIR}/bin")
file(CREATE_LINK "${PROJECT_SOURCE_DIR}/python/sla2_programs/unpack.py" "${PROJECT_BINARY_DIR}/bin/sla2-unpack" SYMBOLIC)
