#include "base/nvidia_driver.h"

#include <dlfcn.h>
#include <fmt/core.h>

#include <cstdlib>

#include "base/error.h"

namespace sla2 {
namespace {

// Values of CUresult.
constexpr int kSuccess = 0;
constexpr int kNoDevice = 100;

/// 0 beside a LibTorch without CUDA. A driver serves every minor version of its own major one.
constexpr int kNeededMajor = SLA2_CUDA_MAJOR;
constexpr const char* kFirstRelease = kNeededMajor == 13 ? "release 580 or later" : "a later release";

}  // namespace

bool check_nvidia_driver() {
  const char* visible = std::getenv("CUDA_VISIBLE_DEVICES");
  if (visible != nullptr && *visible == '\0') return false;
  // It stays loaded: the driver starts threads of its own.
  void* driver = dlopen("libcuda.so.1", RTLD_LAZY);
  if (driver == nullptr) return false;
  const auto get_version = reinterpret_cast<int (*)(int*)>(dlsym(driver, "cuDriverGetVersion"));
  const auto start = reinterpret_cast<int (*)(unsigned)>(dlsym(driver, "cuInit"));
  int version = 0;
  // The stub fails every call.
  if (get_version == nullptr || start == nullptr || get_version(&version) != kSuccess) return false;
  // A cluster's machines often share one image, driver and all, whether or not they have GPUs.
  if (start(0) == kNoDevice) return false;
  if (version / 1000 >= kNeededMajor) return true;
  throw InputError(
      fmt::format("NVIDIA's driver supports CUDA {}.{}, but sla2 needs CUDA {}; install {} of the driver, or, {}",
                  version / 1000, version % 1000 / 10, kNeededMajor, kFirstRelease, kHowToUseProcessors));
}

}  // namespace sla2
