#pragma once

#include "worker/engine/task/sample_requests.h"
#include "worker/engine/training/trainee.h"

namespace sla2::engine {

/// Videos of a model while it is trained, from fixed prompts and noise. They change nothing of the training.
class Previews {
 public:
  /// All ranks make it together, before they load the model.
  Previews(const Context& context, const data::Dataset& dataset);

  /// All ranks call these two together. The first withdraws the videos of later steps, which are taken again, and
  /// makes up for the step's own.
  void resume(int64_t step, training::Trainee& trainee) const;
  /// Publishes the step's videos if they are due, unless a request to stop comes first.
  void after_step(int64_t step, training::Trainee& trainee) const;

 private:
  /// Each video's latents, on every rank.
  std::vector<at::Tensor> sample(training::Trainee& trainee) const;
  void publish(int64_t step, const std::vector<at::Tensor>& latents) const;

  const Context& context_;
  int64_t every_;
  SampleRequests requests_;
};

}  // namespace sla2::engine
