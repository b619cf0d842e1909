sla2_library(sla2_base SOURCES files.cpp)
