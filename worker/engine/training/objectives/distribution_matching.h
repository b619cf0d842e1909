#pragma once

#include "worker/engine/training/objectives/distill.h"
#include "worker/engine/training/objectives/few_steps.h"

namespace sla2::training {

/// A copy of the teacher that learns to denoise the student's videos.
struct Critic {
  Network& network;
  /// The student learns in each step that is a multiple of this, and the critic in all.
  int64_t updates;
  /// Where it is held against the teacher.
  NoiseLevels levels;
};

/// DMD2 (arXiv 2405.14867), without its discriminator. Each step of the student aims at a clean video. That is noised,
/// and moved by how the teacher's way back from there differs from the critic's.
///
/// The loss's value is the critic's error: the student has a gradient, but no loss behind it.
class DistributionMatchingObjective final : public Objective {
 public:
  /// Its samples are pure noise, and the intervals have one number of steps.
  DistributionMatchingObjective(Network& student, Network& teacher, Guidance guidance, model::Intervals intervals,
                                Stretch stretch, Critic critic, Key key);

  Learners begin_step(int64_t step) override {
    teaches_ = step % critic_.updates == 0;
    return {.student = teaches_, .critic = true};
  }
  Loss loss(const NoisedClip* start) override;

 private:
  /// The video that one of the student's steps aims at, after those before it. Adds that step's pass to the loss.
  at::Tensor aim(const NoisedClip* start, Loss& loss);
  NoisedClip noised(const NoisedClip& start, const at::Tensor& video) const;

  Network& student_;
  Network& teacher_;
  Guidance guidance_;
  model::Intervals intervals_;
  Stretch stretch_;
  Critic critic_;
  Key key_;
  bool teaches_ = false;
};

}  // namespace sla2::training
