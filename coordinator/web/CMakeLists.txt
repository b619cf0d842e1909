# The page's files are part of the programs, which thus need no folder beside them.
file(GLOB files CONFIGURE_DEPENDS page/*.css page/*.html page/*.js page/*.svg)
list(APPEND files "${SLA2_CHART_JS}")
set(embedded "${CMAKE_CURRENT_BINARY_DIR}/page_files.cpp")
add_custom_command(OUTPUT "${embedded}"
  COMMAND "${CMAKE_COMMAND}" "-DFILES=${files}" "-DOUTPUT=${embedded}" -P "${CMAKE_CURRENT_SOURCE_DIR}/embed.cmake"
  DEPENDS ${files} embed.cmake VERBATIM)
sla2_library(sla2_page_files SOURCES "${embedded}")
