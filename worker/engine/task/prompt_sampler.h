#pragma once

#include <memory>
#include <string>
#include <vector>

#include "model/wan/codec.h"
#include "worker/engine/task/sample_requests.h"

namespace sla2::engine {

/// Makes and measures the evaluation's videos.
class PromptSampler {
 public:
  /// Loads the text encoder and the codec only if the job has a prompt.
  PromptSampler(const Context& context, const data::Dataset& dataset);

  int size() const { return requests_.size(); }

  /// Each of the three publishes a prompt's video, under samples/ and for VBench, and fills in its part of the report.
  v1::SampleReport sample_base(int index, const model::Experts& experts) const;
  /// Takes over what another variant's evaluation has sampled, if its files are still there.
  bool copy_base(int index, const OutputPaths& from) const;
  /// Compares the video with the base's, too.
  void sample_tuned(int index, const model::Experts& experts, v1::SampleReport& report) const;

 private:
  struct Sampled {
    at::Tensor latents;
    at::Tensor video;
  };

  Sampled sample(int index, const std::string& model, const model::Experts& experts, const sample::Request& request,
                 v1::Video& report) const;
  void publish(int index, const std::string& model, const std::string& mp4) const;

  const Context& context_;
  SampleRequests requests_;
  std::unique_ptr<model::Codec> codec_;
};

}  // namespace sla2::engine
