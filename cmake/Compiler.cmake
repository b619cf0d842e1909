set(CMAKE_CXX_STANDARD 20)
set(CMAKE_CXX_STANDARD_REQUIRED ON)
set(CMAKE_CXX_EXTENSIONS OFF)
set(CMAKE_EXPORT_COMPILE_COMMANDS ON)
set(CMAKE_RUNTIME_OUTPUT_DIRECTORY "${PROJECT_BINARY_DIR}/bin")
set(CMAKE_LIBRARY_OUTPUT_DIRECTORY "${PROJECT_BINARY_DIR}/lib")
set(CMAKE_BUILD_RPATH_USE_ORIGIN ON)

# One flag for programs and libraries alike, so that they can share a precompiled header.
add_compile_options(-fPIC)

# Run time goes to the kernels, which ask for more, and to LibTorch. The rest compiles much faster at -O1.
if(NOT CMAKE_BUILD_TYPE)
  add_compile_options(-O1)
endif()

# The first setting spares a miss the preprocessor's run, and the second lets ccache take precompiled headers.
find_program(SLA2_CCACHE ccache)
if(SLA2_CCACHE AND NOT SKBUILD AND NOT DEFINED CMAKE_CXX_COMPILER_LAUNCHER)
  set(CMAKE_CXX_COMPILER_LAUNCHER env CCACHE_DEPEND=1 CCACHE_SLOPPINESS=pch_defines,time_macros "${SLA2_CCACHE}")
endif()

option(SLA2_WARNINGS_AS_ERRORS "Fail on compiler warnings" ON)
set(SLA2_WARNINGS -Wall -Wextra -Wshadow -Wnon-virtual-dtor -Wimplicit-fallthrough -Wno-missing-field-initializers)
if(CMAKE_CXX_COMPILER_ID STREQUAL "GNU" AND CMAKE_CXX_COMPILER_VERSION VERSION_LESS 13)
  # GCC 12 raises these inside std::string and std::optional, on correct code.
  list(APPEND SLA2_WARNINGS -Wno-restrict -Wno-maybe-uninitialized)
endif()
if(SLA2_WARNINGS_AS_ERRORS)
  list(APPEND SLA2_WARNINGS -Werror)
endif()
