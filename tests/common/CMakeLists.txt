sla2_test(common_test PCH plain
  SOURCES job_file_test.cpp job_inputs_test.cpp storage_test.cpp text_test.cpp variants_test.cpp
  PRIVATE sla2_common fmt::fmt)
target_compile_definitions(common_test PRIVATE SLA2_JOB_FILE_PAGE="${PROJECT_SOURCE_DIR}/docs/job-file.md")

sla2_test(clip_list_test PCH plain SOURCES clip_list_test.cpp PRIVATE sla2_common fmt::fmt)
