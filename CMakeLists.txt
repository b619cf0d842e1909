cmake_minimum_required(VERSION 3.25)
project(sla2 VERSION 0.1.0 LANGUAGES CXX)

option(SLA2_TESTS "Build the tests" ON)

list(APPEND CMAKE_MODULE_PATH "${PROJECT_SOURCE_DIR}/cmake")
include(Compiler)
include(Dependencies)
include(LibTorch)
include(Targets)

add_subdirectory(proto)
add_subdirectory(common)
add_subdirectory(kernels)
add_subdirectory(model)
add_subdirectory(worker)
add_subdirectory(coordinator)
add_subdirectory(cli)

add_custom_target(sla2_product DEPENDS sla2_cli_main sla2_coordinator_main sla2_engine sla2_ops sla2_worker_main)

if(SLA2_TESTS)
  enable_testing()
  add_subdirectory(tests)
endif()
