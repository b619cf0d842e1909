#pragma once

#include <ATen/ATen.h>

#include "worker/engine/training/trajectories.h"

// Small models for stage 3, and the plain pieces that its objectives are defined with.
namespace sla2::training {

inline const Key kKey(4, Purpose::kFewStep);
inline const model::DitConfig kSizes{.dim = 24, .heads = 2, .layers = 1, .ffn_dim = 16, .text_dim = 8, .freq_dim = 16};
inline constexpr int64_t kIntervals = 8;
inline constexpr double kGuidance = 3;

// Trajectories differ in size.
inline NoisedClip start_at(const TrajectorySchedule& schedule, int64_t position) {
  const int64_t trajectory = schedule.trajectory_at(position);
  const data::Sample sample{.latents = at::zeros({16, 1 + trajectory % 2, 4, 6}),
                            .text = kKey[trajectory][0].normal({3, kSizes.text_dim})};
  NoisedClip start = add_noise(sample, 1, kKey[trajectory][1]);
  start.position = position;
  return start;
}

inline at::Tensor negative() { return kKey[100].normal({2, kSizes.text_dim}); }

inline model::DitSource student(uint64_t seed = 6) {
  const model::DitSource plain = model::with_intervals(model::random_weights(kSizes, seed), kIntervals);
  return {plain.config, [plain](const std::string& name) {
            const at::Tensor value = plain.take(name);
            return model::is_of_intervals(name) ? 0.2 * kKey[101].normal(value.sizes()) : value;
          }};
}

inline model::DitSource teacher() { return model::random_weights(kSizes, 5); }

inline double sigma_at(int64_t node) {
  const double even = 0.9999 * (1 - static_cast<double>(node) / kIntervals);
  return 6 * even / (1 + 5 * even);
}

inline at::Tensor predict(const model::Dit& dit, const at::Tensor& x, double sigma, const at::Tensor& text) {
  return dit.forward(x, at::full({1}, 1000 * sigma), text, model::full_attention());
}

/// The teacher's prediction.
inline at::Tensor guided(const at::Tensor& x, double sigma, const at::Tensor& text) {
  const model::Dit dit = model::load_dit(teacher());
  return kGuidance * predict(dit, x, sigma, text) - (kGuidance - 1) * predict(dit, x, sigma, negative().unsqueeze(0));
}

/// A whole model for one of a student's intervals.
inline model::Dit of_interval(model::NamedTensors own, int64_t interval) {
  for (const std::string leaf : {".weight", ".bias"})
    own["proj_out" + leaf] = own["proj_out" + leaf] + own.extract(model::kIntervalLayers + leaf).mapped()[interval];
  return {kSizes, own};
}

}  // namespace sla2::training
