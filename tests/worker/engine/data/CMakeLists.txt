sla2_test(clip_test PCH plain
  SOURCES clip_test.cpp gang_test.cpp
  PRIVATE sla2_decoding sla2_job_preflight)

sla2_test(prepare_test PCH engine
  SOURCES prepare_test.cpp
  PRIVATE sla2_data sla2_job_preflight)
