#pragma once

#include <ATen/core/Tensor.h>

#include <cmath>

// The moving average of the weights after each update. As in Adam, it is divided by the sum of its terms' shares, so
// that nothing of the untrained weights is left in it.
namespace sla2::training {

/// The share of the weights after the update of that number, from 1.
inline double newest_share(double decay, double updates) {
  return (1 - decay) / -std::expm1(updates * std::log(decay));
}

/// Version 1 of checkpoints holds an average that started at the `initial` weights. This takes their share out.
inline void remove_initial_share(const at::Tensor& average, const at::Tensor& initial, double decay, double updates) {
  if (updates > 0) average.sub_(initial).mul_(newest_share(decay, updates) / (1 - decay)).add_(initial);
}

}  // namespace sla2::training
