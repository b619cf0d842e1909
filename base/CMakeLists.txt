sla2_library(sla2_base PCH plain
  SOURCES digest.cpp file_lock.cpp files.cpp log.cpp nvidia_driver.cpp object_address.cpp shared_folders.cpp
          storage_roots.cpp text.cpp wording.cpp
  PRIVATE fmt::fmt spdlog::spdlog ICU::uc PkgConfig::uchardet PkgConfig::xxhash ${CMAKE_DL_LIBS})
target_compile_definitions(sla2_base PRIVATE SLA2_CUDA_MAJOR=${SLA2_CUDA_MAJOR})
