#pragma once

#include "worker/engine/training/objectives/objective.h"

// What the objectives of stage 3 share: the student's way from noise to a video.
namespace sla2::training {

/// The intervals that one transformer of a model learns.
struct Stretch {
  int64_t first = 0;
  int64_t end = 0;
  /// The finished student of those before `first`.
  Network* predecessor = nullptr;
};

/// The input at a point on the way from `start`.
model::Conditions on_the_way(const NoisedClip& start, const at::Tensor& latents, double sigma,
                             const std::vector<std::vector<double>>& mixtures = {});

/// Takes the longest step from where the interval `first` starts, without a tape. With null, it only serves the others.
at::Tensor take_longest_step(Network& student, const NoisedClip* start, const at::Tensor& latents,
                             const model::Intervals& intervals, int64_t first);

/// Takes `start` to the stretch by such steps.
at::Tensor lead_in(const NoisedClip* start, const model::Intervals& intervals, const Stretch& stretch);

}  // namespace sla2::training
