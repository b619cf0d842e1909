# The service's two programs under ThreadSanitizer, in a folder that is laid out like the build's.
sla2_sanitized_copy(sla2_service_sanitized -fsanitize=thread sla2_agent sla2_coordinator sla2_rpc)
foreach(program coordinator worker)
  # The linker keeps the first copy of an inline function, and one that is not instrumented would hide shared_ptr's order.
  add_executable(sla2_${program}_sanitized $<TARGET_OBJECTS:sla2_service_sanitized> $<TARGET_OBJECTS:sla2_${program}_main>)
  target_link_libraries(sla2_${program}_sanitized PRIVATE sla2_service_sanitized)
  set_target_properties(sla2_${program}_sanitized PROPERTIES
    LINKER_LANGUAGE CXX OUTPUT_NAME sla2-${program} RUNTIME_OUTPUT_DIRECTORY "${CMAKE_CURRENT_BINARY_DIR}/bin")
endforeach()
file(MAKE_DIRECTORY "${CMAKE_CURRENT_BINARY_DIR}/bin")
file(CREATE_LINK "${CMAKE_RUNTIME_OUTPUT_DIRECTORY}/sla2" "${CMAKE_CURRENT_BINARY_DIR}/bin/sla2" SYMBOLIC)

# GCC 12's runtime does not start where addresses have as many random bits as recent kernels give them.
add_test(NAME races COMMAND setarch --addr-no-randomize "${SLA2_PYTHON}" -m pytest -q
  WORKING_DIRECTORY "${CMAKE_CURRENT_SOURCE_DIR}")
set_tests_properties(races PROPERTIES ENVIRONMENT "SLA2_BUILD=${CMAKE_CURRENT_BINARY_DIR}")
