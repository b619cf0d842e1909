#pragma once

#include <ATen/ATen.h>

// Frozen weights in 8 bits: each run of 64 is as many signed bytes, followed by their float32 scale.
namespace sla2::parallel::eight_bits {

inline constexpr int64_t kRun = 64;
inline constexpr int64_t kRunBytes = kRun + sizeof(float);

/// `count` is a whole number of runs.
constexpr int64_t bytes_of(int64_t count) { return count / kRun * kRunBytes; }

/// Of flat float32 values. The last run is filled up with zeros.
inline at::Tensor pack(const at::Tensor& values) {
  const at::Tensor runs = at::constant_pad_nd(values, {0, (kRun - values.numel() % kRun) % kRun}).view({-1, kRun});
  const at::Tensor scales = runs.abs().amax(1, /*keepdim=*/true) / 127;
  const at::Tensor codes = (runs / scales.clamp_min(std::numeric_limits<float>::min())).round_().to(at::kChar);
  return at::cat({codes, scales.view(at::kChar)}, 1).flatten();
}

inline void unpack(const at::Tensor& bytes, const at::Tensor& values) {
  const at::Tensor runs = bytes.view({-1, kRunBytes});
  at::Tensor out = values.view({-1, kRun});
  at::mul_out(out, runs.narrow(1, 0, kRun), runs.slice(1, kRun).view(at::kFloat));
}

}  // namespace sla2::parallel::eight_bits
