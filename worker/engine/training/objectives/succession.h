#pragma once

#include <memory>

#include "worker/engine/training/objectives/objective.h"

namespace sla2::training {

/// One objective for the first steps, and another for the rest.
class Succession final : public Objective {
 public:
  Succession(std::unique_ptr<Objective> first, int64_t steps, std::unique_ptr<Objective> second)
      : first_(std::move(first)), steps_(steps), second_(std::move(second)) {}

  Learners begin_step(int64_t step) override {
    current_ = (step <= steps_ ? first_ : second_).get();
    return current_->begin_step(step);
  }
  Loss loss(const NoisedClip* clip) override { return current_->loss(clip); }
  void finish_step() override { current_->finish_step(); }

  checkpoint::State state() const override {
    checkpoint::State both = first_->state();
    both.merge(second_->state());
    return both;
  }
  void gather_state() override {
    first_->gather_state();
    second_->gather_state();
  }

 private:
  std::unique_ptr<Objective> first_;
  int64_t steps_;
  std::unique_ptr<Objective> second_;
  Objective* current_ = first_.get();
};

}  // namespace sla2::training
