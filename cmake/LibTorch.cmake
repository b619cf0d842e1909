# Imports LibTorch from the torch wheel as sla2::torch. The wheel's own CMake package insists on a CUDA toolkit.
set(SLA2_PYTHON "${PROJECT_SOURCE_DIR}/.venv/bin/python" CACHE FILEPATH "A Python that has the pinned torch")
if(SKBUILD)
  set(SLA2_PYTHON "${Python_EXECUTABLE}")
endif()
execute_process(
  COMMAND "${SLA2_PYTHON}" -c [[
from importlib.metadata import distribution
torch = distribution("torch")
print(torch.locate_file(""), torch.version.partition("+")[0], sep=";")
]] OUTPUT_VARIABLE torch_found OUTPUT_STRIP_TRAILING_WHITESPACE ERROR_QUIET)
list(POP_FRONT torch_found SLA2_SITE_PACKAGES torch_version)
set(torch_root "${SLA2_SITE_PACKAGES}/torch")

# LibTorch's binary interface changes with every release.
file(STRINGS "${PROJECT_SOURCE_DIR}/scripts/requirements.txt" torch_pin REGEX "^torch==")
if(NOT "torch==${torch_version}" STREQUAL torch_pin)
  message(FATAL_ERROR "${SLA2_PYTHON} lacks ${torch_pin}. Run scripts/build.sh, or install it with:\n"
    "  ${SLA2_PYTHON} -m pip install ${torch_pin}")
endif()

# The CUDA that torch is built for, or 0.
file(STRINGS "${torch_root}/version.py" torch_cuda REGEX "^cuda")
set(SLA2_CUDA_MAJOR 0)
if(torch_cuda MATCHES "'([0-9]+)\\.")
  set(SLA2_CUDA_MAJOR ${CMAKE_MATCH_1})
endif()

# The wheel also ships protobuf and fmt headers, which would shadow the system's.
set(torch_include "${PROJECT_BINARY_DIR}/libtorch")
file(MAKE_DIRECTORY "${torch_include}")
foreach(folder ATen c10 caffe2 torch)
  file(CREATE_LINK "${torch_root}/include/${folder}" "${torch_include}/${folder}" SYMBOLIC)
endforeach()

add_library(sla2::torch INTERFACE IMPORTED GLOBAL)
target_include_directories(sla2::torch INTERFACE "${torch_include}" "${torch_include}/torch/csrc/api/include")
target_link_libraries(sla2::torch INTERFACE "${torch_root}/lib/libtorch_cpu.so" "${torch_root}/lib/libc10.so")
target_compile_definitions(sla2::torch INTERFACE USE_DISTRIBUTED USE_C10D_GLOO)

# at::parallel_for is inline, and runs on one thread unless its caller is compiled with OpenMP.
# It has to be the wheel's own runtime, whose threads LibTorch uses.
target_compile_options(sla2::torch INTERFACE -fopenmp)
target_link_libraries(sla2::torch INTERFACE "${torch_root}/lib/libgomp.so.1")
