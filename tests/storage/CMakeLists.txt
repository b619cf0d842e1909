add_library(strict_mount MODULE strict_mount.cpp)
target_compile_options(strict_mount PRIVATE ${SLA2_WARNINGS})
target_link_libraries(strict_mount PRIVATE ${CMAKE_DL_LIBS})
set_target_properties(strict_mount PROPERTIES LIBRARY_OUTPUT_DIRECTORY "${PROJECT_BINARY_DIR}/tests/lib")

sla2_pytest(storage)
