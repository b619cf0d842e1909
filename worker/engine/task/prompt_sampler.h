#pragma once

#include <memory>
#include <string>
#include <vector>

#include "model/wan/codec.h"
#include "model/wan/dit.h"
#include "model/wan/sampler.h"
#include "worker/engine/data/dataset.h"
#include "worker/engine/task/context.h"

namespace sla2::engine {

/// Makes the evaluation's videos. A prompt gets the same noise each time.
class PromptSampler {
 public:
  /// Loads the text encoder and the codec only if the job has a prompt.
  PromptSampler(const Context& context, const data::Dataset& dataset);

  const std::vector<std::string>& prompts() const { return prompts_; }

  static std::filesystem::path vbench_video(const OutputPaths& paths, int index, const std::string& model);

  /// Each of the three publishes a prompt's video, under samples/ and for VBench, and fills in its part of the report.
  v1::SampleReport sample_base(int index, const model::Dit& dit) const;
  /// Takes over what another variant's evaluation has sampled, if its files are still there.
  bool copy_base(int index, const OutputPaths& from) const;
  /// Compares the video with the base's, too.
  void sample_tuned(int index, const model::Dit& dit, const model::SelfAttention& attention,
                    v1::SampleReport& report) const;

 private:
  struct Sampled {
    at::Tensor latents;
    at::Tensor video;
  };

  Sampled sample(int index, const std::string& model, const model::Dit& dit, const model::SelfAttention& attention,
                 v1::Video& report) const;
  void publish(int index, const std::string& model, const std::string& mp4) const;

  const Context& context_;
  model::Grid grid_;
  std::vector<std::string> prompts_;
  std::vector<model::PromptFeatures> features_;
  std::unique_ptr<model::Codec> codec_;
};

}  // namespace sla2::engine
