find_path(SLA2_SIMDE simde/x86/avx2.h REQUIRED)

sla2_library(sla2_emulated_kernels
  SOURCES emulation/amx.cpp emulation/avx2.cpp emulation/avx512.cpp emulation/avx512_vnni.cpp)
target_include_directories(sla2_emulated_kernels PRIVATE $<TARGET_PROPERTY:sla2_cpu_kernels,INTERFACE_INCLUDE_DIRECTORIES>)
# Vectors wider than the baseline's draw a note about the calling convention, which no other file shares.
target_compile_options(sla2_emulated_kernels PRIVATE -O2 -ffp-contract=off -Wno-psabi)

# The tests that every back end must pass, compiled once for all programs that run them.
add_library(sla2_backend_tests OBJECT)
sla2_configure(sla2_backend_tests PCH tensor
  SOURCES backend_test.cpp harness.cpp pitfalls_test.cpp
  PUBLIC sla2_ops sla2_definition GTest::gtest)

sla2_test(sla2_kernels_test PCH tensor
  SOURCES gelu_test.cpp operator_test.cpp selection_test.cpp workspace_test.cpp
  PRIVATE sla2_emulated_kernels sla2_backend_tests sla2_operator_checks)

sla2_test(sla2_kernels_sanitized_test PCH tensor
  SOURCES sanitized.cpp
  PRIVATE sla2_cpu_kernels_sanitized sla2_backend_tests)
# New memory is filled with NaN. LibTorch keeps some of what it allocates until the end.
set_tests_properties(sla2_kernels_sanitized_test PROPERTIES
  ENVIRONMENT "ASAN_OPTIONS=malloc_fill_byte=255:max_malloc_fill_size=16777216:detect_leaks=0")

sla2_pytest(sla2_operator_pytest --ignore=cuda)

add_subdirectory(cuda)
