#pragma once

#include <functional>
#include <optional>

#include "base/stopwatch.h"
#include "sla2/v1/events.pb.h"
#include "sla2/v1/job.pb.h"
#include "worker/engine/training/objectives/objective.h"
#include "worker/engine/training/prefetcher.h"
#include "worker/engine/training/trainee.h"

namespace sla2::training {

/// What the learning rate is multiplied by in a step.
double rate_factor(const v1::Training& settings, int64_t step);

/// Takes optimizer steps on an objective, whatever its loss and however many networks it calls. All ranks make the same
/// calls.
class Trainer {
 public:
  struct Hooks {
    /// May turn true at different times on different ranks.
    std::function<bool()> wants_stop = [] { return false; };
    /// Gets the seconds that this rank computed in a step.
    std::function<void(double)> on_computed = [](double) {};
    /// Gets the positions of the samples that a skipped step is put down to, and "loss" or "gradient".
    std::function<void(int64_t step, const std::vector<int64_t>& positions, const char* what)> on_skipped =
        [](auto&&...) {};
  };

  /// `samples` gives the one at a position in the run, from another thread.
  Trainer(Trainee& trainee, Objective& objective, v1::Training settings, Prefetcher::Source samples, Hooks hooks);

  /// Steps count from 1. One whose loss or gradient is not finite is skipped, and has no loss. Gives nothing, and
  /// leaves the weights as they were, on a request to stop.
  std::optional<v1::Step> take_step(int64_t step);

  /// The first half of a step: leaves the batch's gradient with the trainee, and gives each sample's loss.
  std::optional<at::Tensor> accumulate(int64_t step, v1::Phases& phases);

  /// Over so many samples, without gradients.
  double mean_loss(int64_t count, const Prefetcher::Source& samples);

  int64_t position(int64_t step, int64_t sample) const { return (step - 1) * settings_.batch() + sample; }

 private:
  void backward(Loss loss, bool last) const;
  void tell_of_skipping(int64_t step, const at::Tensor& losses) const;
  double lap(Stopwatch& watch) const;

  Trainee& trainee_;
  /// Those that learn in the step under way: the trainee, its critic, or both.
  std::vector<Trainee*> learners_;
  Objective& objective_;
  v1::Training settings_;
  Hooks hooks_;
  int64_t groups_;
  int64_t own_group_;
  Prefetcher prefetcher_;
};

}  // namespace sla2::training
