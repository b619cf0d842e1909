#pragma once

#include <string>
#include <vector>

#include "worker/engine/data/dataset.h"
#include "worker/engine/sampling/video.h"
#include "worker/engine/task/context.h"

namespace sla2::engine {

/// The videos that a job's evaluate section asks for. A prompt gets the same noise each time.
class SampleRequests {
 public:
  /// Of the first prompts, at `most`. All ranks make it together, before they load the model.
  SampleRequests(const Context& context, const data::Dataset& dataset, size_t most = SIZE_MAX);

  const std::vector<std::string>& prompts() const { return prompts_; }
  int size() const { return static_cast<int>(prompts_.size()); }
  int fps() const;

  sample::Request for_base(int index) const;
  /// For the model that a stage leaves: without the guidance that it has trained in, and after stage 3 in its own
  /// steps.
  sample::Request for_tuned(int index, v1::Stage stage) const;

 private:
  void add_given(const Context& context, const model::Grid& grid, size_t most);
  void add_held_out(const data::Dataset& dataset, size_t most);

  const v1::Job& job_;
  std::vector<std::string> prompts_;
  /// For each prompt. A picture may be undefined.
  std::vector<model::Grid> grids_;
  std::vector<at::Tensor> pictures_;
  /// Of each prompt, and then of the negative one.
  std::vector<at::Tensor> features_;
};

}  // namespace sla2::engine
