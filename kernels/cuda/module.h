#pragma once

#include <memory>
#include <string>

#include "kernels/cuda/backend.h"

// What libsla2_cuda.so offers. libsla2_ops.so opens it at the first CUDA tensor, and so runs where there is no CUDA.

namespace sla2::kernels::cuda {

struct Gpu {
  std::string name;
  int capability = 0;                        ///< such as 89, for sm_89
  std::shared_ptr<const Backend> backend;    ///< unchecked
  std::shared_ptr<const Launcher> launcher;  ///< for the fused norms; likewise
};

/// All that a launcher can do. It needs the library sla2_cuda_backend.
inline Gpu make_gpu(std::string name, int capability, std::unique_ptr<const Launcher> launcher) {
  const Launcher* const of_backend = launcher.get();
  const std::shared_ptr<const Backend> backend = make_backend("cuda", std::move(launcher));
  return {std::move(name), capability, backend, {backend, of_backend}};
}

/// Opens the library if need be, and asks it for that GPU; one without an index is the first.
/// Throws std::runtime_error or c10::Error, with the reason, if the library or the GPU is not there.
Gpu open_gpu(at::Device device);

/// The library's one export.
extern "C" void sla2_describe_gpu(c10::DeviceIndex index, Gpu& gpu);

/// The fastest quantization on a GPU. Hopper and data-centre Blackwell have FP8 tensor cores too, but `mma.sync`, which
/// the kernels use, does not reach them.
constexpr Quantization fastest_quantization(int capability) {
  return capability == 89 || capability >= 120 ? Quantization::kFp8 : Quantization::kInt8;
}

}  // namespace sla2::kernels::cuda
