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

/// Gives a model's transformers by their places. Each serves until another is asked for.
using Experts = std::function<Denoiser(size_t expert)>;

/// Keeps what `load` gave last, and lets go of it before loading another.
Experts one_at_a_time(Experts load);

/// What a model is given for a level of noise: [1], on `device`.
at::Tensor timestep_of(double sigma, at::Device device);

/// Conditions::mixtures with these rows.
at::Tensor mixtures_of(const std::vector<std::vector<double>>& rows, at::Device device);

/// [channels, frames, 2 x rows, 2 x columns]: what diffusers draws from a CPU generator with this seed.
at::Tensor draw_noise(const LatentSpace& space, const Grid& grid, uint64_t seed);

/// A prompt and the negative prompt that guidance steers away from, each [length, text_dim].
struct PromptFeatures {
  at::Tensor prompt;
  at::Tensor negative;
  /// From Codec::encode_picture(), or undefined.
  at::Tensor picture;
};

/// Called after each step. It may throw to stop.
using SamplerProgress = std::function<void(int64_t done, int64_t steps)>;

/// Turns noise of [channels, frames, height, width] into latents, as diffusers' Wan pipelines do with that solver.
/// The work is done on the model's device, and the result is float32 on the CPU.
at::Tensor sample_latents(const Experts& experts, const PromptFeatures& prompt, const at::Tensor& noise,
                          const SamplerSettings& settings, const SamplerProgress& progress = {});

}  // namespace sla2::model
