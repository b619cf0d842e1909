#pragma once

#include <functional>
#include <memory>
#include <string_view>
#include <vector>

#include "kernels/backend.h"

namespace sla2::kernels {
namespace cpu {
struct Kernels;
}
namespace fused {
class RowKernels;
}

/// The back end that this process uses for such heads. The first call for a device runs the start-up check on it.
const Backend& select_backend(at::Device device, int64_t head_dim, at::ScalarType type);

/// What runs the fused norms on `device`, or null for stock ATen. The first call for it runs their start-up check.
std::shared_ptr<const fused::RowKernels> select_norm_kernels(at::Device device);

/// What the processor's back end is made of, or null if that is composed.
const cpu::Kernels* processor_kernels();

/// A tuned back end, and whether this machine has its instructions.
struct Candidate {
  std::shared_ptr<const Backend> backend;
  bool runs_here;
};

/// The processor's tuned back ends, fastest first.
const std::vector<Candidate>& tuned_backends();

/// With nothing `wanted`: the first candidate that runs here and passes the start-up check, with a warning for each
/// that fails it, or else composed. Otherwise the one named, or std::invalid_argument with the reason why not.
const Backend& choose_backend(const std::vector<Candidate>& candidates, std::string_view wanted);

/// The back end that `open` gives, if that throws nothing and passes the start-up check on `device`. Otherwise null,
/// with a warning; or, if it is `demanded`, std::invalid_argument. It also throws if the GPU is full, or if the check
/// has left it unusable.
std::shared_ptr<const Backend> choose_gpu_backend(at::Device device,
                                                  const std::function<std::shared_ptr<const Backend>()>& open,
                                                  bool demanded);

/// The same for the fused norms.
std::shared_ptr<const fused::RowKernels> choose_norm_kernels(
    at::Device device, const std::function<std::shared_ptr<const fused::RowKernels>()>& open, bool demanded);

}  // namespace sla2::kernels
