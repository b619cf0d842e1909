sla2_library(sla2_ops SHARED PCH tensor
  SOURCES attention.cpp checks.cpp quantization.cpp routing.cpp selection.cpp
          composed/backend.cpp composed/linear.cpp composed/sparse.cpp
  PUBLIC sla2::torch)
