# What SLA2_DEVICE=strict loads.
sla2_library(sla2_strict SHARED PCH engine
  SOURCES strict/counts.cpp strict/memory.cpp strict/module.cpp strict/nccl.cpp strict/operations.cpp strict/streams.cpp
  PRIVATE sla2_cuda_backend sla2_cuda_emulator)
target_include_directories(sla2_strict PRIVATE $<TARGET_PROPERTY:sla2_device,INTERFACE_INCLUDE_DIRECTORIES>)
target_link_options(sla2_strict PRIVATE LINKER:--no-undefined)

sla2_test(strict_test PCH engine SOURCES strict_test.cpp PRIVATE sla2_parallel sla2_strict sla2_wan)
add_test(NAME strict_test_mpi
  COMMAND mpirun --allow-run-as-root --oversubscribe --mca btl self,vader -n 2 $<TARGET_FILE:strict_test> --gtest_brief=1)
set_tests_properties(strict_test PROPERTIES ENVIRONMENT "GTEST_FILTER=-StrictRanks.*")
set_tests_properties(strict_test_mpi PROPERTIES ENVIRONMENT "GTEST_FILTER=StrictRanks.*")

sla2_test(tensor_memory_test PCH engine SOURCES tensor_memory_test.cpp PRIVATE sla2_device)

if(SLA2_CUDA)
  sla2_test(gpu_test PCH engine SOURCES gpu_test.cpp PRIVATE sla2_device)
  set_tests_properties(gpu_test PROPERTIES ENVIRONMENT "CUDA_VISIBLE_DEVICES=;LD_LIBRARY_PATH=${CMAKE_LIBRARY_OUTPUT_DIRECTORY}")
endif()
