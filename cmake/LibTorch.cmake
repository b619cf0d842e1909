# Imports LibTorch from an installed torch as sla2::torch. Its own CMake package insists on a CUDA toolkit. Also sets:
#   SLA2_TORCH_VERSION  such as 2.11.0
#   SLA2_CUDA_MAJOR     the CUDA that it is built for, or 0
set(SLA2_PYTHON "${PROJECT_SOURCE_DIR}/.venv/bin/python" CACHE FILEPATH "A Python that has torch")
if(SKBUILD)
  set(SLA2_PYTHON "${Python_EXECUTABLE}")
endif()
# pip hides the user's torch from the build, so python/build_backend names its folder.
if(DEFINED SLA2_TORCH_FOLDER)
  set(torch_root "${SLA2_TORCH_FOLDER}")
else()
  execute_process(
    COMMAND "${SLA2_PYTHON}" -c "import importlib.util as u; print(u.find_spec('torch').submodule_search_locations[0])"
    OUTPUT_VARIABLE torch_root OUTPUT_STRIP_TRAILING_WHITESPACE ERROR_QUIET)
endif()
cmake_path(GET torch_root PARENT_PATH SLA2_SITE_PACKAGES)

set(SLA2_TORCH_VERSION "")
set(SLA2_CUDA_MAJOR 0)
set(torch_found "no torch")
if(torch_root AND EXISTS "${torch_root}/version.py")
  set_property(DIRECTORY APPEND PROPERTY CMAKE_CONFIGURE_DEPENDS "${torch_root}/version.py")
  file(READ "${torch_root}/version.py" torch_facts)
  if(torch_facts MATCHES "__version__ = ['\"]([^'\"+]+)")
    set(SLA2_TORCH_VERSION ${CMAKE_MATCH_1})
    set(torch_found "torch ${SLA2_TORCH_VERSION}")
  endif()
  if(torch_facts MATCHES "\ncuda[^=\n]*= ['\"]([0-9]+)")
    set(SLA2_CUDA_MAJOR ${CMAKE_MATCH_1})
  endif()
endif()

# The operator keeps to ATen. The engine also uses c10d and other parts that change with every release.
file(STRINGS "${PROJECT_SOURCE_DIR}/scripts/requirements.txt" torch_pin REGEX "^torch==")
set(oldest_torch 2.11)
if(SLA2_OPERATOR_ONLY AND NOT "${SLA2_TORCH_VERSION}" VERSION_GREATER_EQUAL oldest_torch)
  message(FATAL_ERROR "The operator needs torch ${oldest_torch} or later, but ${SLA2_PYTHON} has ${torch_found}.")
elseif(NOT SLA2_OPERATOR_ONLY AND NOT "torch==${SLA2_TORCH_VERSION}" STREQUAL torch_pin)
  message(FATAL_ERROR "${SLA2_PYTHON} lacks ${torch_pin}. Run scripts/build.sh, or install it with:\n"
    "  ${SLA2_PYTHON} -m pip install ${torch_pin}\n"
    "The operator alone builds with any torch from ${oldest_torch} on; see docs/install.md.")
endif()

set(torch_include "${torch_root}/include")
if(NOT SLA2_OPERATOR_ONLY)
  # The wheel also ships protobuf and fmt headers, which would shadow the system's.
  set(torch_include "${PROJECT_BINARY_DIR}/libtorch")
  file(MAKE_DIRECTORY "${torch_include}")
  foreach(folder ATen c10 caffe2 torch)
    file(CREATE_LINK "${torch_root}/include/${folder}" "${torch_include}/${folder}" SYMBOLIC)
  endforeach()
endif()

add_library(sla2::torch INTERFACE IMPORTED GLOBAL)
target_include_directories(sla2::torch INTERFACE "${torch_include}" "${torch_include}/torch/csrc/api/include")
target_link_libraries(sla2::torch INTERFACE "${torch_root}/lib/libtorch_cpu.so" "${torch_root}/lib/libc10.so")
target_compile_definitions(sla2::torch INTERFACE USE_DISTRIBUTED USE_C10D_GLOO)

# at::parallel_for is inline, and runs on one thread unless its caller is compiled with OpenMP.
# It has to be the wheel's own runtime, whose threads LibTorch uses. A torch that is no wheel uses the system's.
file(GLOB torch_openmp "${torch_root}/lib/libgomp*.so*" "${torch_root}.libs/libgomp*.so*")
if(NOT torch_openmp)
  set(torch_openmp -fopenmp)
endif()
target_compile_options(sla2::torch INTERFACE -fopenmp)
target_link_libraries(sla2::torch INTERFACE ${torch_openmp})
