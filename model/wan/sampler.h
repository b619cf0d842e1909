#pragma once

#include <ATen/ATen.h>

#include <cstdint>
#include <functional>

#include "model/spec/sampler_settings.h"
#include "model/wan/dit.h"

namespace sla2::model {

/// Predicts velocities, as Dit::forward() does, on one rank or on many.
struct Denoiser {
  at::Device device;
  std::function<at::Tensor(const Conditions&)> velocity;

  /// Steered away from the prediction for the `negative` text, which is used only with a `guidance` above 1.
  at::Tensor guided(const Conditions& input, const at::Tensor& negative, double guidance) const;
};

/// What a model is given for a level of noise: [1], on `device`.
at::Tensor timestep_of(double sigma, at::Device device);

/// Conditions::mixtures with these rows.
at::Tensor mixtures_of(const std::vector<std::vector<double>>& rows, at::Device device);

/// [16, frames, 2 x rows, 2 x columns]: what diffusers draws from a CPU generator with this seed.
at::Tensor draw_noise(const Grid& grid, uint64_t seed);

/// A prompt and the negative prompt that guidance steers away from, each [length, text_dim].
struct PromptFeatures {
  at::Tensor prompt;
  at::Tensor negative;
};

/// Called after each step. It may throw to stop.
using SamplerProgress = std::function<void(int64_t done, int64_t steps)>;

/// Turns noise of [16, frames, height, width] into latents, as diffusers' WanPipeline does with that solver.
/// The work is done on the model's device, and the result is float32 on the CPU.
at::Tensor sample_latents(const Denoiser& denoiser, const PromptFeatures& text, const at::Tensor& noise,
                          const SamplerSettings& settings, const SamplerProgress& progress = {});

}  // namespace sla2::model
