sla2_library(sla2_model_attention PCH engine
  SOURCES router.cpp self_attention.cpp sparse_attention.cpp
  PUBLIC sla2_model_files sla2_ops)
