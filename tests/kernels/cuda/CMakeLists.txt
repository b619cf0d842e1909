find_package(Boost REQUIRED COMPONENTS context)

sla2_library(sla2_cuda_emulator
  SOURCES emulator/block.cpp emulator/counter.cpp emulator/instructions.cpp emulator/kernels.cpp
          emulator/shared_memory.cpp
  PRIVATE Boost::context sla2::torch)
target_sources(sla2_cuda_emulator PRIVATE emulator/norm_kernels.cpp)
target_include_directories(sla2_cuda_emulator PUBLIC $<TARGET_PROPERTY:sla2_cpu_kernels,INTERFACE_INCLUDE_DIRECTORIES>)
target_compile_options(sla2_cuda_emulator PRIVATE -O2 -ffp-contract=off -fno-semantic-interposition)

sla2_test(sla2_cuda_emulated_test PCH tensor
  SOURCES backend_test.cpp emulated_backend.cpp emulator_test.cpp int8_linear_test.cpp mutation_test.cpp norms_test.cpp
  PRIVATE sla2_backend_tests sla2_cuda_backend sla2_cuda_emulator sla2_emulated_kernels sla2_operator_checks)
# ATen's idle threads would spin beside the emulator.
set_tests_properties(sla2_cuda_emulated_test PROPERTIES
  LABELS cuda-emulated ENVIRONMENT "OMP_NUM_THREADS=1;OMP_WAIT_POLICY=passive")

# For estimates.py.
sla2_program(sla2_cuda_counts SOURCES count_passes.cpp PRIVATE sla2_cuda_backend sla2_cuda_emulator sla2_definition)
# As LibTorch was built: the members of its RecordFunction depend on this.
target_compile_definitions(sla2_cuda_counts PRIVATE NDEBUG)
set_target_properties(sla2_cuda_counts PROPERTIES RUNTIME_OUTPUT_DIRECTORY "${PROJECT_BINARY_DIR}/tests/bin")

if(NOT SLA2_CUDA)
  return()
endif()

# CuTe's headers come with the nvidia-cutlass wheel, and need the toolkit's.
find_path(SLA2_CUTE cute/layout.hpp HINTS "${torch_root}/../cutlass_library/source/include" REQUIRED)

sla2_test(sla2_cuda_layout_test SOURCES layout_test.cpp PRIVATE sla2_cuda_emulator)
target_include_directories(sla2_cuda_layout_test SYSTEM PRIVATE
  "${SLA2_CUTE}" ${CUDAToolkit_INCLUDE_DIRS} "${CUDAToolkit_INCLUDE_DIRS}/cccl")
set_tests_properties(sla2_cuda_layout_test PROPERTIES LABELS cuda-emulated)

block()
  # The first architecture that has all the instructions.
  set(SLA2_CUDA_ARCHITECTURES 89)
  sla2_cuda_object(wrappers wrappers.cu -isystem "${SLA2_CUTE}")
  add_custom_target(sla2_cuda_wrappers ALL DEPENDS "${wrappers}")
endblock()

sla2_pytest(sla2_cuda_library_pytest)
