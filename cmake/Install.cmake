# The layout of an installation. In a wheel the prefix is site-packages/sla2, beside the wheels of torch and of CUDA.
set(programs sla2_cli_main sla2_coordinator_main sla2_engine sla2_worker_main)
set(libraries sla2_ops sla2_cuda sla2_gpu)

set(rpath "$ORIGIN/../lib")
set(wheel_libraries torch/lib ${SLA2_WHEEL_RUNTIME} nvidia/nccl/lib)
list(TRANSFORM wheel_libraries PREPEND "$ORIGIN/../../" OUTPUT_VARIABLE beside)
list(APPEND rpath ${beside})
# pip deletes the environment that it builds in, and anyone could then put libraries in its place.
if(NOT SKBUILD)
  list(TRANSFORM wheel_libraries PREPEND "${SLA2_SITE_PACKAGES}/" OUTPUT_VARIABLE in_place)
  list(APPEND rpath ${in_place})
endif()

add_custom_target(sla2_product)
foreach(target IN LISTS programs libraries)
  if(NOT TARGET ${target})
    continue()
  endif()
  add_dependencies(sla2_product ${target})
  # Otherwise CMake leaves room for the installed path with empty entries, which stand for the working folder.
  set_target_properties(${target} PROPERTIES BUILD_WITH_INSTALL_RPATH ON)
  if(target IN_LIST libraries OR target STREQUAL "sla2_engine")
    set_target_properties(${target} PROPERTIES INSTALL_RPATH "${rpath}")
  endif()
  install(TARGETS ${target} RUNTIME DESTINATION bin LIBRARY DESTINATION lib)

  if(target IN_LIST programs)
    set(packages "${PROJECT_BINARY_DIR}/$<TARGET_FILE_NAME:${target}>.txt")
    install(CODE "execute_process(COMMAND [[${PROJECT_SOURCE_DIR}/scripts/runtime_packages.sh]]
      [[$<TARGET_FILE:${target}>]] OUTPUT_FILE [[${packages}]] COMMAND_ERROR_IS_FATAL ANY)")
    install(FILES "${packages}" DESTINATION share/debian-packages)
  endif()
endforeach()
