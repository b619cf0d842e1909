#pragma once

#include "worker/engine/training/objectives/distill.h"
#include "worker/engine/training/objectives/few_steps.h"
#include "worker/engine/training/trajectories.h"

namespace sla2::training {

/// Parallel decoding distillation (arXiv 2607.26004). One pass of the student gives a velocity for each interval ahead.
/// One of them is held against the teacher's, at the point that the student's own earlier ones lead to.
class ParallelDecodingObjective final : public Objective {
 public:
  /// Its samples are TrajectoryStarts. `key` chooses the intervals.
  ParallelDecodingObjective(Network& student, Network& teacher, Guidance guidance, model::Intervals intervals,
                            Stretch stretch, Trajectories trajectories, Key key, bool student_finds_midpoint = false);

  Loss loss(const NoisedClip* start) override;

  void finish_step() override { trajectories_.commit(); }
  checkpoint::State state() const override { return {{"trajectories", trajectories_.state()}}; }
  void gather_state() override { trajectories_.gather(); }

 private:
  /// The teacher's mean velocity over an interval, by the midpoint rule. Where the student's `own` velocity leads to
  /// the middle, training settles on the implicit rule.
  at::Tensor target(const NoisedClip& start, const at::Tensor& latents, const at::Tensor& own, int64_t interval);

  Network& student_;
  Network& teacher_;
  Guidance guidance_;
  model::Intervals intervals_;
  Stretch stretch_;
  Trajectories trajectories_;
  Key key_;
  bool student_finds_midpoint_;
};

}  // namespace sla2::training
