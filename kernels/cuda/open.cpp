#include <dlfcn.h>

#include <filesystem>
#include <stdexcept>

#include "kernels/cuda/module.h"

namespace sla2::kernels::cuda {
namespace {

std::filesystem::path own_folder() {
  Dl_info library{};
  dladdr(reinterpret_cast<const void*>(&own_folder), &library);
  return std::filesystem::absolute(library.dli_fname).parent_path();
}

// Taken on loading, since the loader's path may be relative and the working directory may change.
const std::filesystem::path kModule = own_folder() / "libsla2_cuda.so";
constexpr const char* kEntry = "sla2_describe_gpu";

void* open_library() {
  if (!std::filesystem::exists(kModule)) {
    throw std::runtime_error(kModule.string() + " does not exist; it is built when CMake finds nvcc");
  }
  // Never closed: the back ends that it makes live as long as the process.
  void* module = dlopen(kModule.c_str(), RTLD_NOW);
  void* describe = module == nullptr ? nullptr : dlsym(module, kEntry);
  if (describe == nullptr) throw std::runtime_error(dlerror());
  return describe;
}

}  // namespace

Gpu open_gpu(at::Device device) {
  // The tests' stand-in for a GPU brings its own.
  void* describe = dlsym(RTLD_DEFAULT, kEntry);
  if (describe == nullptr) describe = open_library();
  Gpu gpu;
  reinterpret_cast<decltype(&sla2_describe_gpu)>(describe)(std::max<c10::DeviceIndex>(device.index(), 0), gpu);
  return gpu;
}

}  // namespace sla2::kernels::cuda
