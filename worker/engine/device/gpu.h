#pragma once

#include <c10/core/Device.h>

#include <cstdint>
#include <string>

namespace sla2::device {

class Module;

/// Whether SLA2_DEVICE asks for the tests' strict stand-in. Throws InputError if it names anything else.
bool is_strict();

/// Loads LibTorch's CUDA half if the machine has NVIDIA's driver, and counts the GPUs. Throws InputError if it may have
/// some that cannot be used. Call it before any other use of LibTorch, which looks for that half only once.
int open_gpus();

/// Makes a GPU this thread's current one. Throws, saying why, if it cannot be had.
c10::Device use_gpu(int index);

/// Tells a GPU from all others, on any machine. Empty for the processor.
std::string identity(c10::Device device);

/// Whether a GPU takes only algorithms that add up in a fixed order. The processor's all do.
void set_deterministic(c10::Device device, bool deterministic);

/// Waits for the work on the device's current stream.
void synchronize(c10::Device device);

/// What LibTorch has reserved on a GPU.
int64_t reserved_bytes(c10::Device device);
/// Returns what it has reserved and does not use, page-locked memory included. NCCL and cuBLAS allocate for themselves.
void empty_caches(c10::Device device);

/// Names the GPU's work for a profiler, while it exists.
class Span {
 public:
  Span(c10::Device device, const std::string& name);
  Span(const Span&) = delete;
  Span& operator=(const Span&) = delete;
  ~Span();

 private:
  /// Null on the processor.
  const Module* module_;
};

}  // namespace sla2::device
