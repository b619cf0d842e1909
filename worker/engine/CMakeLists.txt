add_subdirectory(device)
add_subdirectory(parallel)
add_subdirectory(data)
add_subdirectory(checkpoint)
add_subdirectory(training)
add_subdirectory(calibration)
add_subdirectory(sampling)
add_subdirectory(task)
add_subdirectory(stages)
add_subdirectory(commands)

sla2_program(sla2_engine OUTPUT_NAME sla2-engine PCH engine
  SOURCES main.cpp device/brief_spinning.cpp device/mkl_dispatch.cpp
  PRIVATE sla2_commands CLI11::CLI11)
set_source_files_properties(main.cpp PROPERTIES COMPILE_DEFINITIONS SLA2_VERSION="${PROJECT_VERSION}")
