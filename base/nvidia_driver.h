#pragma once

namespace sla2 {

/// Throws InputError if there are GPUs whose driver is too old for this build's CUDA. To the CUDA runtime, and so to
/// LibTorch, that looks like a machine without GPUs. Does nothing without libcuda.so.1, with the toolkit's stub of it,
/// or if CUDA_VISIBLE_DEVICES hides all GPUs.
void check_nvidia_driver();

/// Ends an error about the GPUs.
inline constexpr const char* kHowToUseProcessors = "to compute on processors, set CUDA_VISIBLE_DEVICES to nothing";

}  // namespace sla2
