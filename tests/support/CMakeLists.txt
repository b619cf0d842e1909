sla2_library(sla2_test_support SOURCES scratch_folder.cpp)

add_library(tripwire MODULE tripwire.cpp)
target_compile_options(tripwire PRIVATE ${SLA2_WARNINGS})
set_target_properties(tripwire PROPERTIES LIBRARY_OUTPUT_DIRECTORY "${PROJECT_BINARY_DIR}/tests/lib")
