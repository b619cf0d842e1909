#pragma once

#include "worker/engine/task/sample_requests.h"
#include "worker/engine/training/trainee.h"

namespace sla2::engine {

/// Videos of a model while it is trained, from fixed prompts and noise, and the base's to compare them with. They
/// change nothing of the training.
class Previews {
 public:
  /// All ranks make it together, before they load the model. It publishes the base's videos, unless they are there.
  Previews(const Context& context, const data::Dataset& dataset, const training::Recipe& recipe);

  /// All ranks call these two together. The first withdraws the videos of later steps, which are taken again, and
  /// makes up for the step's own.
  void resume(int64_t step, training::Trainee& trainee) const;
  /// Publishes the step's videos if they are due, unless a request to stop comes first.
  void after_step(int64_t step, training::Trainee& trainee) const;

 private:
  void sample_base(const data::Dataset& dataset, const training::Recipe& recipe) const;
  /// Each video's latents, on every rank.
  std::vector<at::Tensor> sample(training::Trainee& trainee,
                                 const std::function<sample::Request(int)>& request_for) const;
  /// Writes the videos into a new folder, and gives the motion of each.
  std::vector<v1::Motion> decode(const std::vector<at::Tensor>& latents, const std::filesystem::path& folder) const;
  void publish(int64_t step, const std::vector<at::Tensor>& latents) const;

  const Context& context_;
  int64_t every_;
  SampleRequests requests_;
  /// The folder of the base's videos, on the leader.
  std::filesystem::path base_;
};

}  // namespace sla2::engine
