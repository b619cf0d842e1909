sla2_library(sla2_base PCH plain
  SOURCES digest.cpp file_lock.cpp files.cpp storage_roots.cpp text.cpp wording.cpp
  PRIVATE fmt::fmt ICU::uc PkgConfig::uchardet PkgConfig::xxhash)
