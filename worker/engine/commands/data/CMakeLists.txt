sla2_library(sla2_data_command PCH plain
  SOURCES command.cpp overview.cpp
  PRIVATE sla2_decoding sla2_job_preflight CLI11::CLI11 PkgConfig::libav)
