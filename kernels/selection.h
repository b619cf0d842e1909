#pragma once

#include <memory>
#include <optional>
#include <string>
#include <string_view>
#include <vector>

#include "kernels/backend.h"

namespace sla2::kernels {

/// The back end that this process uses for such heads. The first call reads SLA2_KERNEL and runs the start-up check.
const Backend& select_backend(at::Device device, int64_t head_dim);

/// A tuned back end, and whether this machine has its instructions.
struct Candidate {
  std::shared_ptr<const Backend> backend;
  bool runs_here;
};

/// All tuned back ends of this build, fastest first.
const std::vector<Candidate>& tuned_backends();

/// With nothing `wanted`: the first candidate that runs here and passes the start-up check, with a warning for each
/// that fails it, or else composed. Otherwise the one named, or std::invalid_argument with the reason why not.
const Backend& choose_backend(const std::vector<Candidate>& candidates, std::string_view wanted);

/// Runs a small problem through `backend` and through composed, and says where they differ, if they do.
std::optional<std::string> find_mismatch(const Backend& backend);

}  // namespace sla2::kernels
