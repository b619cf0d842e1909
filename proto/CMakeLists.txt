set(generated "${PROJECT_BINARY_DIR}/generated")
file(MAKE_DIRECTORY "${generated}")

# Builds the named schemas into one library. With GRPC it holds their service stubs too.
function(sla2_proto_library target)
  cmake_parse_arguments(PARSE_ARGV 1 arg "GRPC" "" "SCHEMAS;LINK")
  list(TRANSFORM arg_SCHEMAS REPLACE "(.+)" "${CMAKE_CURRENT_SOURCE_DIR}/sla2/v1/\\1.proto" OUTPUT_VARIABLE schemas)
  set(suffixes pb.cc pb.h)
  set(flags "--cpp_out=${generated}")
  if(arg_GRPC)
    list(APPEND suffixes grpc.pb.cc grpc.pb.h)
    list(APPEND flags "--grpc_out=${generated}" "--plugin=protoc-gen-grpc=${SLA2_GRPC_PLUGIN}")
  endif()
  foreach(name schema IN ZIP_LISTS arg_SCHEMAS schemas)
    list(TRANSFORM suffixes PREPEND "${generated}/sla2/v1/${name}." OUTPUT_VARIABLE outputs)
    add_custom_command(OUTPUT ${outputs}
      COMMAND protobuf::protoc "-I${CMAKE_CURRENT_SOURCE_DIR}" ${flags} "${schema}"
      DEPENDS "${schema}" VERBATIM)
    list(APPEND sources ${outputs})
  endforeach()
  add_library(${target} STATIC ${sources})
  target_include_directories(${target} SYSTEM PUBLIC "${generated}")
  target_link_libraries(${target} PUBLIC ${arg_LINK})
endfunction()

sla2_proto_library(sla2_proto SCHEMAS rule job task events artifact report ranks)
include(service.cmake)
