file(GLOB objectives CONFIGURE_DEPENDS objectives/*.cpp)
sla2_library(sla2_training PCH engine
  SOURCES adamw.cpp flow_matching.cpp frozen_model.cpp network.cpp randomness.cpp trainee.cpp trainer.cpp
          trajectories.cpp ${objectives}
  PUBLIC sla2_data sla2_checkpoint sla2_parallel)
