sla2_test(job_test PCH plain
  SOURCES clip_list_test.cpp distillation_test.cpp fence_test.cpp few_step_test.cpp job_file_test.cpp
          job_inputs_test.cpp output_test.cpp report_test.cpp variants_test.cpp verdict_test.cpp wan22_test.cpp
          confinement_test.cpp kept_work_test.cpp remote_test.cpp
  PRIVATE sla2_base_sanitized sla2_job_parsers_sanitized sla2_job_preflight sla2_job_report)
target_compile_definitions(job_test PRIVATE SLA2_JOB_FILE_PAGE="${PROJECT_SOURCE_DIR}/docs/job-file.md")
