#pragma once

#include <ATen/ATen.h>

#include <cstdint>
#include <functional>

#include "model/wan/dit.h"

namespace sla2::model {

/// The defaults are Wan2.1's.
struct SamplerSettings {
  int64_t steps = 50;
  /// At 1 the negative prompt is not used, which halves the work.
  double guidance = 5;
  /// Above 1, more of the steps are spent at high noise.
  double shift = 5;
};

/// Throws InputError if the settings make no schedule.
void validate(const SamplerSettings& settings);

/// A prompt and the negative prompt that guidance steers away from, each [length, text_dim].
struct PromptFeatures {
  at::Tensor prompt;
  at::Tensor negative;
};

/// Called after each step. It may throw to stop.
using SamplerProgress = std::function<void(int64_t done, int64_t steps)>;

/// Turns noise of [16, frames, height, width] into latents with second-order UniPC, as diffusers' WanPipeline does.
/// The work is done on the model's device, and the result is float32 on the CPU.
at::Tensor sample_latents(const Dit& dit, const SelfAttention& attention, const PromptFeatures& text,
                          const at::Tensor& noise, const SamplerSettings& settings,
                          const SamplerProgress& progress = {});

}  // namespace sla2::model
