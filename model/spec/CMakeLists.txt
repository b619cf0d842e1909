sla2_library(sla2_model_spec PCH plain
  SOURCES dit_config.cpp grid.cpp part_sizes.cpp
  PUBLIC sla2_base)
