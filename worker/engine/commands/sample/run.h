#pragma once

#include <cstdint>
#include <optional>
#include <string>
#include <vector>

namespace sla2::sample {

/// The flags of `sla2 sample`. An empty one takes its value from the model, the noise or its kind's defaults.
struct Options {
  std::string model;
  std::string low_noise;
  std::string text_encoder;
  std::string vae;
  std::optional<std::string> prompt;
  std::string image;
  std::string prompts;
  std::optional<std::string> negative_prompt;
  std::string out;
  std::string latents_out;
  std::string noise;
  std::string size;
  std::optional<int64_t> frames;
  std::optional<int64_t> steps;
  std::optional<double> guidance;
  std::optional<double> low_noise_guidance;
  std::optional<double> shift;
  std::string sampler;
  std::vector<double> sigmas;
  /// Each is a path, which may end in a colon and a strength.
  std::vector<std::string> loras;
  std::optional<int> fps;
  uint64_t seed = 0;
  std::string attention;
  std::string quantization;
  std::string linear = "auto";
  std::string precision = "auto";
  bool offload = false;
};

/// Does what the flags ask, with a progress bar on standard error, and prints the files that it wrote.
void run_sample(const Options& options);

}  // namespace sla2::sample
