#pragma once

#include "worker/engine/training/objectives/objective.h"

namespace sla2::training {

/// What is trained in: the teacher's prediction is steered away from that for the negative prompt.
struct Guidance {
  double strength = 1;
  /// [length, text_dim]. Needed only above a strength of 1.
  at::Tensor negative;
};

/// Holds the student's velocity against a frozen teacher's. The clips only say where the two are compared.
class DistillObjective final : public Objective {
 public:
  DistillObjective(Network& student, Network& teacher, Guidance guidance)
      : student_(student), teacher_(teacher), guidance_(std::move(guidance)) {}

  Loss loss(const NoisedClip* clip) override {
    // The teacher goes first, so that its activations are gone before the student's tape grows.
    const at::Tensor target = teacher_.guided(clip, guidance_.negative, guidance_.strength);
    Loss loss;
    const Pass& pass = loss.passes.emplace_back(student_.forward(clip));
    if (clip != nullptr) loss.value = velocity_error(pass.prediction(), target);
    return loss;
  }

 private:
  Network& student_;
  Network& teacher_;
  Guidance guidance_;
};

}  // namespace sla2::training
