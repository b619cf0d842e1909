#pragma once

#include <string>

namespace sla2::agent {

struct Gpus {
  int count = 0;
  /// The driver's name for the first.
  std::string model;
};

/// The GPUs that CUDA shows this process, and so its ranks; none without a driver. Throws std::runtime_error if the
/// driver does not work, is too old, or is missing beside GPUs, since ranks on processors instead would be far too slow
/// to be of use.
Gpus find_gpus();

/// Throws InputError if ranks would have to share a GPU, which NCCL does not allow.
void check_slots(int slots, const Gpus& gpus);

}  // namespace sla2::agent
