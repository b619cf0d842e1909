sla2_library(sla2_calibration PCH engine
  SOURCES allocation.cpp model_inputs.cpp recorded_inputs.cpp router_fit.cpp router_trial.cpp sampled_error.cpp
          soft_top_k.cpp
  PUBLIC sla2_training)
