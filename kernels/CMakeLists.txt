# The CPU kernels know nothing of ATen. Only the file of an instruction set is compiled with its flags.
set(cpu_sources cpu/instruction_sets.cpp cpu/lists.cpp cpu/team.cpp cpu/workspace.cpp)
if(CMAKE_SYSTEM_PROCESSOR MATCHES "x86_64|AMD64")
  # Skylake decodes a loop slowly if its branch crosses a 32-byte boundary.
  set(avx2 -mavx2 -mfma -mf16c -Wa,-mbranches-within-32B-boundaries)
  set(avx512 ${avx2} -mavx512f -mavx512bw -mavx512dq -mavx512vl)
  set(avx512_vnni ${avx512} -mavx512vnni -mavx512bf16)
  # The matrix units' instructions are written as assembly, and need no flag.
  set(amx ${avx512_vnni})
  foreach(name avx2 avx512 avx512_vnni amx)
    string(TOUPPER "SLA2_${name}" macro)
    list(APPEND cpu_sources cpu/${name}.cpp)
    set_source_files_properties(cpu/${name}.cpp PROPERTIES COMPILE_OPTIONS "${${name}}" COMPILE_DEFINITIONS ${macro})
  endforeach()
endif()

# Rounding is part of the definition, so only the multiply-adds that are written as fused may be.
# The OpenMP runtime comes with LibTorch.
set(cpu_options -ffp-contract=off -fno-math-errno -fopenmp)
sla2_library(sla2_cpu_kernels SOURCES ${cpu_sources})
target_compile_options(sla2_cpu_kernels PRIVATE -O2 ${cpu_options})

if(SLA2_TESTS)
  # Watching the scopes of locals would force every vector into memory.
  set(sanitizers -fsanitize=address,undefined -fno-sanitize-recover=all -fno-sanitize-address-use-after-scope)
  sla2_library(sla2_cpu_kernels_sanitized SOURCES ${cpu_sources})
  target_compile_options(sla2_cpu_kernels_sanitized PRIVATE -O1 -g1 ${cpu_options} ${sanitizers})
  target_link_options(sla2_cpu_kernels_sanitized INTERFACE ${sanitizers})
endif()

file(GLOB methods CONFIGURE_DEPENDS methods/*.cpp)
sla2_library(sla2_ops SHARED PCH tensor
  SOURCES attention.cpp backend.cpp branches.cpp checks.cpp quantization.cpp routing.cpp selection.cpp
          start_up_check.cpp composed/backend.cpp composed/linear.cpp composed/sparse.cpp cpu/backend.cpp
          cuda/open.cpp linear/int8_linear.cpp linear/int8_product.cpp norms/fused.cpp norms/gelu.cpp
          norms/norms.cpp norms/row_kernels.cpp norms/start_up_check.cpp norms/stock.cpp ${methods}
  PUBLIC sla2::torch
  PRIVATE sla2_cpu_kernels ${CMAKE_DL_LIBS})

target_sources(sla2_ops PRIVATE built_for.cpp)
set_source_files_properties(built_for.cpp PROPERTIES
  COMPILE_DEFINITIONS "SLA2_BUILT_FOR=\"torch ${SLA2_TORCH_VERSION}, CUDA $<IF:$<BOOL:${SLA2_CUDA}>,${SLA2_CUDA_MAJOR},0>\"")

# The ATen side of the CUDA back end needs nothing of CUDA, so the tests' emulator uses it on any machine.
if(SLA2_CUDA OR SLA2_TESTS)
  sla2_library(sla2_cuda_backend PCH tensor SOURCES cuda/backend.cpp cuda/biased.cpp PUBLIC sla2_ops)
endif()

# libsla2_ops.so opens this library at the first CUDA tensor. It does not link it, since loading CUDA is slow.
if(SLA2_CUDA)
  sla2_cuda_object(gpu_kernels cuda/kernels.cu)
  sla2_library(sla2_cuda SHARED PCH tensor SOURCES cuda/module.cpp "${gpu_kernels}" PRIVATE sla2_cuda_backend sla2::torch_cuda)
  sla2_cuda_object(norm_kernels cuda/norms/norm_kernels.cu)
  target_sources(sla2_cuda PRIVATE "${norm_kernels}")
  target_link_options(sla2_cuda PRIVATE LINKER:--as-needed LINKER:--no-undefined)
endif()

sla2_library(sla2_definition PCH tensor SOURCES reference/definition.cpp PUBLIC sla2_ops)
