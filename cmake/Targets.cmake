# The kinds of target that the project is made of. All take:
#   SOURCES  files, from the calling folder
#   PUBLIC   libraries that the target's headers use
#   PRIVATE  libraries that its sources alone use
#   PCH      the precompiled header to use, one of those below

function(sla2_precompiled_header name)
  cmake_parse_arguments(PARSE_ARGV 1 arg "" "" "HEADERS;LINK")
  set(source "${PROJECT_BINARY_DIR}/pch/${name}.cpp")
  file(CONFIGURE OUTPUT "${source}" CONTENT "")
  add_library(sla2_pch_${name} OBJECT EXCLUDE_FROM_ALL "${source}")
  target_link_libraries(sla2_pch_${name} PRIVATE ${arg_LINK})
  target_precompile_headers(sla2_pch_${name} PRIVATE
    ${arg_HEADERS} <chrono> <filesystem> <fstream> <map> <ranges> <span> <thread>)
endfunction()

sla2_precompiled_header(tensor HEADERS <ATen/ATen.h> LINK sla2::torch)
if(NOT SLA2_OPERATOR_ONLY)
  set(plain <fmt/format.h> <google/protobuf/generated_message_reflection.h> <google/protobuf/message.h>
            <nlohmann/json.hpp> <spdlog/spdlog.h>)
  sla2_precompiled_header(plain HEADERS ${plain} LINK spdlog::spdlog)
  sla2_precompiled_header(engine HEADERS <ATen/ATen.h> ${plain} LINK sla2::torch spdlog::spdlog)
  sla2_precompiled_header(service HEADERS <grpcpp/grpcpp.h> ${plain} LINK PkgConfig::grpc spdlog::spdlog)
endif()

# A target sees only its own folder and those of the libraries it links, so an include that goes the wrong way
# does not compile. Each folder is reached through an include directory that holds a link to it alone.
function(sla2_configure target)
  cmake_parse_arguments(PARSE_ARGV 1 arg "SHARED" "PCH;OUTPUT_NAME" "SOURCES;PUBLIC;PRIVATE")
  file(RELATIVE_PATH folder "${PROJECT_SOURCE_DIR}" "${CMAKE_CURRENT_SOURCE_DIR}")
  string(MAKE_C_IDENTIFIER "${folder}" view)
  set(view "${PROJECT_BINARY_DIR}/include/${view}")
  cmake_path(GET folder PARENT_PATH parent)
  file(MAKE_DIRECTORY "${view}/${parent}")
  if(NOT IS_SYMLINK "${view}/${folder}")
    file(CREATE_LINK "${CMAKE_CURRENT_SOURCE_DIR}" "${view}/${folder}" SYMBOLIC)
  endif()
  target_include_directories(${target} PUBLIC "${view}")
  target_sources(${target} PRIVATE ${arg_SOURCES})
  target_link_libraries(${target} PUBLIC ${arg_PUBLIC} PRIVATE ${arg_PRIVATE})
  target_compile_options(${target} PRIVATE ${SLA2_WARNINGS})
  if(arg_PCH)
    target_precompile_headers(${target} REUSE_FROM sla2_pch_${arg_PCH})
    # The header is of use only with the macros that it was compiled with.
    get_target_property(libraries sla2_pch_${arg_PCH} LINK_LIBRARIES)
    target_link_libraries(${target} PRIVATE ${libraries})
  endif()
  if(arg_OUTPUT_NAME)
    set_target_properties(${target} PROPERTIES OUTPUT_NAME ${arg_OUTPUT_NAME})
  endif()
endfunction()

function(sla2_library target)
  if("SHARED" IN_LIST ARGN)
    add_library(${target} SHARED)
  else()
    add_library(${target} STATIC)
  endif()
  sla2_configure(${target} ${ARGN})
endfunction()

function(sla2_program target)
  add_executable(${target})
  sla2_configure(${target} ${ARGN})
endfunction()

# A GoogleTest program, run as one CTest test: loading LibTorch for each case would outlast the cases.
function(sla2_test target)
  sla2_program(${target} ${ARGN} PRIVATE GTest::gmock_main sla2_test_support)
  set_target_properties(${target} PROPERTIES RUNTIME_OUTPUT_DIRECTORY "${PROJECT_BINARY_DIR}/tests/bin")
  add_test(NAME ${target} COMMAND ${target} --gtest_brief=1)
  # Some name models that do not exist.
  set_tests_properties(${target} PROPERTIES ENVIRONMENT HF_HUB_OFFLINE=1)
endfunction()

# The sources of some libraries, compiled again under a sanitizer. In a program that links it they replace the libraries'.
function(sla2_sanitized_copy target flags)
  add_library(${target} OBJECT)
  foreach(library ${ARGN})
    get_target_property(sources ${library} SOURCES)
    get_target_property(folder ${library} SOURCE_DIR)
    list(TRANSFORM sources PREPEND "${folder}/")
    target_sources(${target} PRIVATE ${sources})
    target_include_directories(${target} PRIVATE $<TARGET_PROPERTY:${library},INCLUDE_DIRECTORIES>)
    target_compile_definitions(${target} PRIVATE $<TARGET_PROPERTY:${library},COMPILE_DEFINITIONS>)
  endforeach()
  target_link_libraries(${target} PUBLIC ${ARGN})
  # Optimizing would double the time to compile, for tests that take seconds.
  target_compile_options(${target} PRIVATE -O0 -g1 ${flags})
  target_link_options(${target} INTERFACE ${flags})
endfunction()

function(sla2_test_under_mpi target)
  foreach(ranks 2 3 4)
    add_test(NAME ${target}_mpi_${ranks}
      COMMAND mpirun --allow-run-as-root --oversubscribe --mca btl self,vader -n ${ranks} $<TARGET_FILE:${target}>
              --gtest_brief=1)
  endforeach()
endfunction()

# Runs the calling folder's pytest files, or the ones named, as one CTest test.
function(sla2_pytest name)
  add_test(NAME ${name} COMMAND "${SLA2_PYTHON}" -m pytest -q ${ARGN} WORKING_DIRECTORY "${CMAKE_CURRENT_SOURCE_DIR}")
  set_tests_properties(${name} PROPERTIES ENVIRONMENT "SLA2_BUILD=${PROJECT_BINARY_DIR}" TIMEOUT 2400)
endfunction()
