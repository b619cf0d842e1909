# Sets SLA2_CUDA, which says whether the GPU code is built. If it is, this also provides:
#   sla2::cuda_runtime  the CUDA headers, and the runtime that torch uses
#   sla2::torch_cuda    that, LibTorch's CUDA half and, for the engine, the wheel's NCCL; loading them takes seconds
#   sla2_cuda_object    a function that compiles a .cu file
set(SLA2_WITH_CUDA ON CACHE STRING "Build the GPU code: ON, if nvcc is there; REQUIRED; or OFF")

set(SLA2_CUDA OFF)
if(NOT SLA2_WITH_CUDA)
  message(STATUS "Building without GPU code: SLA2_WITH_CUDA is off")
  return()
endif()
find_package(CUDAToolkit QUIET)

set(severity WARNING)
if(NOT CUDAToolkit_FOUND OR NOT CUDAToolkit_NVCC_EXECUTABLE)
  set(severity STATUS)
  set(obstacle "nvcc was not found. Put it on the PATH, or set CUDAToolkit_ROOT")
elseif(SLA2_CUDA_MAJOR LESS 12 OR NOT EXISTS "${torch_root}/lib/libtorch_cuda.so")
  set(obstacle "the torch in ${torch_root} is not built for CUDA 12 or later")
elseif(NOT CUDAToolkit_VERSION_MAJOR EQUAL SLA2_CUDA_MAJOR)
  # The kernels share a process with LibTorch, and so its runtime.
  string(CONCAT obstacle "nvcc is ${CUDAToolkit_VERSION}, but torch is built for CUDA ${SLA2_CUDA_MAJOR}. "
    "Set CUDAToolkit_ROOT to a toolkit of CUDA ${SLA2_CUDA_MAJOR}")
else()
  set(SLA2_CUDA ON)
endif()
if(NOT SLA2_CUDA AND SLA2_WITH_CUDA STREQUAL "REQUIRED")
  message(FATAL_ERROR "The GPU code cannot be built: ${obstacle}")
elseif(NOT SLA2_CUDA)
  message(${severity} "Building without GPU code: ${obstacle}")
  return()
endif()

# The wheels of CUDA 12 have a folder for each library, and later ones share one.
set(SLA2_WHEEL_RUNTIME nvidia/cu${SLA2_CUDA_MAJOR}/lib)
if(SLA2_CUDA_MAJOR EQUAL 12)
  set(SLA2_WHEEL_RUNTIME nvidia/cuda_runtime/lib)
endif()
set(cuda_runtime "${SLA2_SITE_PACKAGES}/${SLA2_WHEEL_RUNTIME}/libcudart.so.${SLA2_CUDA_MAJOR}")
if(NOT EXISTS "${cuda_runtime}")
  # As from conda, or in NVIDIA's images.
  set(cuda_runtime "${CUDA_CUDART}")
endif()

add_library(sla2::cuda_runtime INTERFACE IMPORTED GLOBAL)
add_library(sla2::torch_cuda INTERFACE IMPORTED GLOBAL)
target_link_libraries(sla2::torch_cuda INTERFACE "${torch_root}/lib/libtorch_cuda.so" "${torch_root}/lib/libc10_cuda.so")
if(NOT SLA2_OPERATOR_ONLY)
  # The wheel's nccl.h comes first, since a toolkit may hold another version's.
  target_include_directories(sla2::cuda_runtime INTERFACE "${SLA2_SITE_PACKAGES}/nvidia/nccl/include")
  target_link_libraries(sla2::torch_cuda INTERFACE "${SLA2_SITE_PACKAGES}/nvidia/nccl/lib/libnccl.so.2")
endif()
target_include_directories(sla2::cuda_runtime INTERFACE ${CUDAToolkit_INCLUDE_DIRS})
target_link_libraries(sla2::cuda_runtime INTERFACE "${cuda_runtime}")
target_link_libraries(sla2::torch_cuda INTERFACE sla2::cuda_runtime sla2::torch)

# A build folder that still holds the default from before sm_100, which its help text tells, takes the present one.
get_property(help CACHE SLA2_CUDA_ARCHITECTURES PROPERTY HELPSTRING)
if(help STREQUAL "The GPUs to make machine code for" AND SLA2_CUDA_ARCHITECTURES STREQUAL "80;89;90;120")
  unset(SLA2_CUDA_ARCHITECTURES CACHE)
endif()
set(SLA2_CUDA_ARCHITECTURES 80 89 90 100 120 CACHE STRING "The compute capabilities to make machine code for")

# An older nvcc does not know the latest GPUs, which then compile the PTX.
execute_process(COMMAND "${CUDAToolkit_NVCC_EXECUTABLE}" --list-gpu-code OUTPUT_VARIABLE nvcc_architectures)
set(SLA2_KNOWN_ARCHITECTURES "")
foreach(architecture ${SLA2_CUDA_ARCHITECTURES})
  if(NOT architecture MATCHES "^([0-9]+)[af]?$" OR CMAKE_MATCH_1 LESS 80)
    message(FATAL_ERROR "SLA2_CUDA_ARCHITECTURES has '${architecture}', but takes numbers from 80 on")
  elseif(nvcc_architectures MATCHES "sm_${CMAKE_MATCH_1}\n")
    list(APPEND SLA2_KNOWN_ARCHITECTURES ${architecture})
  else()
    message(WARNING "nvcc ${CUDAToolkit_VERSION} makes no machine code for sm_${architecture}")
  endif()
endforeach()
# FP8 products with sums in float16 came with CUDA 12.8.
set(SLA2_LATEST_GENERATION 89)
if(CUDAToolkit_VERSION VERSION_LESS 12.8)
  message(WARNING "With nvcc ${CUDAToolkit_VERSION}, fp8 runs on float16 tensor cores. FP8's own need CUDA 12.8")
  set(SLA2_LATEST_GENERATION 80)
endif()

# Compiles `source` and puts the object file's path in `variable`. Further arguments go to nvcc.
# CMake's own CUDA language would hand nvcc the host's options, and before 3.25.2 it knows no C++20.
function(sla2_cuda_object variable source)
  # The source tells two generations apart: without FP8 and with it. So two PTX files serve all GPUs, and the
  # second is kept for the driver to compile on later ones.
  set(generations "-gencode=arch=compute_${SLA2_LATEST_GENERATION},code=compute_${SLA2_LATEST_GENERATION}")
  foreach(architecture ${SLA2_KNOWN_ARCHITECTURES})
    set(generation ${SLA2_LATEST_GENERATION})
    if(architecture LESS 89)
      set(generation 80)
    endif()
    list(APPEND generations "-gencode=arch=compute_${generation},code=sm_${architecture}")
  endforeach()
  if(SLA2_WARNINGS_AS_ERRORS)
    set(strict -Werror=all-warnings)
  endif()
  cmake_path(GET source FILENAME name)
  set(object "${CMAKE_CURRENT_BINARY_DIR}/${name}.o")
  add_custom_command(OUTPUT "${object}"
    COMMAND ${CMAKE_CUDA_COMPILER_LAUNCHER}
            "${CUDAToolkit_NVCC_EXECUTABLE}" -std=c++20 -O2 --expt-relaxed-constexpr --threads=2 ${generations} ${strict}
            -ccbin "${CMAKE_CXX_COMPILER}" -Xcompiler=-fPIC "-I${PROJECT_SOURCE_DIR}" ${ARGN}
            -MD -MF "${object}.d" -c "${CMAKE_CURRENT_SOURCE_DIR}/${source}" -o "${object}"
    DEPENDS "${source}" DEPFILE "${object}.d" COMMENT "Building CUDA object ${name}.o" VERBATIM)
  set(${variable} "${object}" PARENT_SCOPE)
endfunction()
