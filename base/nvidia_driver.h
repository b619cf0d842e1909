#pragma once

namespace sla2 {

/// Whether the machine may have GPUs. It has none without libcuda.so.1, with the toolkit's stub of it, or if
/// CUDA_VISIBLE_DEVICES hides them. Throws InputError if their driver is too old for this build's CUDA: to LibTorch,
/// that looks like a machine without any.
bool check_nvidia_driver();

/// Ends an error about the GPUs.
inline constexpr const char* kHowToUseProcessors = "to compute on processors, set CUDA_VISIBLE_DEVICES to nothing";

}  // namespace sla2
