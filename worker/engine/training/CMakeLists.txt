sla2_library(sla2_training PCH engine
  SOURCES adamw.cpp flow_matching.cpp passes.cpp randomness.cpp trainee.cpp
  PUBLIC sla2_data sla2_checkpoint sla2_parallel)
