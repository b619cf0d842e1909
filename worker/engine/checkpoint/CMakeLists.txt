sla2_library(sla2_checkpoint PCH engine
  SOURCES checkpoints.cpp saver.cpp state.cpp
  PUBLIC sla2_job_output sla2_model_files)
