// Stands in for libcuda.so.1, with FAKE_CUDA_DEVICES devices. Its cuInit fails with FAKE_CUDA_ERROR, if that is set.
// FAKE_CUDA_VERSION is the CUDA that it supports, such as 12080. Without that it is 13.0.

#include <algorithm>
#include <cstdio>
#include <cstdlib>
#include <string>
#include <string_view>

namespace {

constexpr int kNotInitialized = 3;
constexpr int kStubLibrary = 34;
constexpr int kNoDevice = 100;

bool initialized = false;

int number_in(const char* variable) {
  const char* text = std::getenv(variable);
  return text != nullptr ? std::stoi(text) : 0;
}

int visible_devices() {
  const char* list = std::getenv("CUDA_VISIBLE_DEVICES");
  if (list == nullptr) return number_in("FAKE_CUDA_DEVICES");
  return *list == '-' ? 0 : 1 + static_cast<int>(std::ranges::count(std::string_view(list), ','));
}

}  // namespace

// NOLINTBEGIN(readability-identifier-naming): the driver's names.
extern "C" {

int cuInit(unsigned /*flags*/) {
  const int result = visible_devices() == 0 ? kNoDevice : number_in("FAKE_CUDA_ERROR");
  initialized = result == 0;
  return result;
}

int cuDriverGetVersion(int* version) {
  // As the toolkit's stub does.
  if (number_in("FAKE_CUDA_ERROR") == kStubLibrary) return kStubLibrary;
  *version = std::getenv("FAKE_CUDA_VERSION") != nullptr ? number_in("FAKE_CUDA_VERSION") : 13'000;
  return 0;
}

int cuDeviceGetCount(int* count) {
  *count = visible_devices();
  return initialized ? 0 : kNotInitialized;
}

int cuDeviceGet(int* device, int ordinal) {
  *device = 40 + ordinal;
  return 0;
}

int cuDeviceGetName(char* name, int length, int device) {
  std::snprintf(name, length, "Stand-in %d", device);
  return 0;
}

int cuGetErrorString(int /*error*/, const char** text) {
  *text = "system has unsupported display driver / cuda driver combination";
  return 0;
}
}
// NOLINTEND(readability-identifier-naming)
