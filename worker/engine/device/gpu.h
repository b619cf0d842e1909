#pragma once

#include <c10/core/Device.h>

#include <cstdint>

namespace sla2::device {

/// Loads LibTorch's CUDA half if the machine has NVIDIA's driver, and counts the GPUs. Call it before any other use of
/// LibTorch, which looks for that half only once.
int open_gpus();

/// Makes a GPU this thread's current one, and its results reproducible. Throws, saying why, if it cannot be had.
c10::Device use_gpu(int index);

/// A function of libsla2_gpu.so, which holds all that links LibTorch's CUDA half: loading that takes seconds.
void* gpu_function(const char* name);

/// Waits for the work on the device's current stream.
void synchronize(c10::Device device);

/// What LibTorch has reserved on a GPU.
int64_t reserved_bytes(c10::Device device);

}  // namespace sla2::device
