// Asks the driver, which knows CUDA_VISIBLE_DEVICES and a container's devices. Asking takes no GPU memory.
// This has run against a stand-in for the driver, and never on a machine with a GPU.

#include "worker/agent/gpus.h"

#include <dlfcn.h>
#include <fmt/core.h>
#include <unistd.h>

#include <array>
#include <cstdlib>
#include <stdexcept>
#include <string_view>

#include "base/error.h"
#include "base/nvidia_driver.h"
#include "base/text.h"
#include "base/wording.h"

namespace sla2::agent {
namespace {

// Values of CUresult.
constexpr int kSuccess = 0;
constexpr int kStubLibrary = 34;
constexpr int kNoDevice = 100;

template <typename... Arguments>
int call(void* driver, const char* name, Arguments... arguments) {
  const auto function = reinterpret_cast<int (*)(Arguments...)>(dlsym(driver, name));
  if (function == nullptr)
    throw std::runtime_error(fmt::format("the CUDA driver has no {}; {}", name, kHowToUseProcessors));
  return function(arguments...);
}

void check(void* driver, int result) {
  if (result == kSuccess) return;
  const char* text = nullptr;
  call(driver, "cuGetErrorString", result, &text);
  throw std::runtime_error(fmt::format("the CUDA driver fails with error {} ({}); {}", result,
                                       text != nullptr ? text : "unknown", kHowToUseProcessors));
}

/// By its device files, or by the variable with which a container is given GPUs.
bool should_have_gpus() {
  const char* variable = std::getenv("NVIDIA_VISIBLE_DEVICES");
  const std::string_view given = variable != nullptr ? variable : "";
  return (!given.empty() && given != "none" && given != "void") || access("/dev/nvidiactl", F_OK) == 0;
}

}  // namespace

Gpus find_gpus() {
  const char* visible = std::getenv("CUDA_VISIBLE_DEVICES");
  if (visible != nullptr && *visible == '\0') return {};
  // It stays loaded: the driver starts threads of its own.
  void* driver = dlopen("libcuda.so.1", RTLD_LAZY);
  if (driver == nullptr && !should_have_gpus()) return {};
  if (driver == nullptr) {
    throw std::runtime_error(
        fmt::format("this machine was given GPUs, but has no CUDA driver ({}); {}", dlerror(), kHowToUseProcessors));
  }
  check_nvidia_driver();
  const int started = call(driver, "cuInit", 0U);
  if (started == kNoDevice || started == kStubLibrary) return {};
  check(driver, started);

  Gpus gpus;
  check(driver, call(driver, "cuDeviceGetCount", &gpus.count));
  if (gpus.count == 0) return gpus;
  int first = 0;
  std::array<char, 128> name{};
  check(driver, call(driver, "cuDeviceGet", &first, 0));
  check(driver, call(driver, "cuDeviceGetName", name.data(), static_cast<int>(name.size()) - 1, first));
  gpus.model = printable(name.data());
  return gpus;
}

void check_slots(int slots, const Gpus& gpus) {
  if (gpus.count == 0 || slots <= gpus.count) return;
  throw InputError(fmt::format("--slots is {}, but each rank needs a GPU of its own, and CUDA shows {}; {}", slots,
                               counted(gpus.count, "GPU"), kHowToUseProcessors));
}

}  // namespace sla2::agent
