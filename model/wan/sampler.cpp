#include "model/wan/sampler.h"

#include <ATen/CPUGeneratorImpl.h>
#include <ATen/core/grad_mode.h>

#include <cmath>
#include <memory>
#include <optional>
#include <utility>
#include <vector>

namespace sla2::model {
namespace {

constexpr double kTimesteps = 1000;

// A point of the schedule: the input there is (1 - sigma) * latents + sigma * noise.
struct Level {
  double sigma = 0;
  double timestep = 0;

  double log_signal_to_noise() const { return std::log((1 - sigma) / sigma); }
};

// The model's guess at the clean latents from a level.
struct Guess {
  Level level;
  at::Tensor latents;
};

std::vector<Level> schedule(const SamplerSettings& settings) {
  std::vector<Level> levels;
  const double spacing = (1 / kTimesteps - 1) / static_cast<double>(settings.steps);
  for (int64_t step = 0; step < settings.steps; ++step) {
    const double even = static_cast<double>(step) * spacing + 1;
    // Pure noise has no signal-to-noise ratio to take the logarithm of.
    const double sigma = shifted(even, settings.shift) - (step == 0 ? 1e-6 : 0);
    // The first ratio is 1% away from diffusers' unless sigma is rounded as it is there.
    levels.push_back({.sigma = static_cast<float>(sigma), .timestep = std::trunc(sigma * kTimesteps)});
  }
  return levels;
}

// One step of UniPC with B(h) = e^h - 1, from the level of `now` to `target`. `before`, the guess of the step before,
// makes it second order. `arrived`, a guess made at the predicted target, turns the predictor into the corrector.
at::Tensor unipc_step(const at::Tensor& x, const Guess* before, const Guess& now, const Level& target,
                      const Guess* arrived) {
  const double h = target.log_signal_to_noise() - now.level.log_signal_to_noise();
  const double decay = std::expm1(-h);
  at::Tensor estimate = now.latents;
  double arrived_weight = 0.5;
  if (before != nullptr) {
    const double ratio = (before->level.log_signal_to_noise() - now.level.log_signal_to_noise()) / h;
    double before_weight = 0.5;
    if (arrived != nullptr) {
      // The two weights integrate a line and a parabola exactly.
      const double first = -decay / h - 1;
      const double second = -first / h - 0.5;
      before_weight = (first - 2 * second) / decay / (1 - ratio);
      arrived_weight = first / decay - before_weight;
    }
    estimate = estimate + (before->latents - now.latents) * (before_weight / ratio);
  }
  if (arrived != nullptr) estimate = estimate + (arrived->latents - now.latents) * arrived_weight;
  return x * (target.sigma / now.level.sigma) - estimate * ((1 - target.sigma) * decay);
}

// From the latents and their timestep, and for a few-step model the mixtures.
using Predictor = std::function<at::Tensor(const at::Tensor& x, double timestep, const at::Tensor& mixtures)>;

// Rounded as in diffusers.
double timestep_at(double sigma) { return static_cast<float>(sigma) * kTimesteps; }

at::Tensor solve_by_unipc(const Predictor& predict, at::Tensor x, const SamplerSettings& settings,
                          const SamplerProgress& progress) {
  const auto guess_from = [&](const at::Tensor& latents, const Level& level) {
    return Guess{level, latents - predict(latents, level.timestep, {}) * level.sigma};
  };
  const std::vector<Level> levels = schedule(settings);
  Guess now = guess_from(x, levels.front());
  Guess before;
  for (int64_t step = 1;; ++step) {
    if (progress) progress(step, settings.steps);
    // The last step, to no noise at all, lands on the last guess.
    if (step == settings.steps) return now.latents;
    const Guess* const history = step > 1 ? &before : nullptr;
    Guess arrived = guess_from(unipc_step(x, history, now, levels[step], nullptr), levels[step]);
    x = unipc_step(x, history, now, levels[step], &arrived);
    before = std::exchange(now, std::move(arrived));
  }
}

at::Tensor solve_by_euler(const Predictor& predict, at::Tensor x, const SamplerSettings& settings,
                          const SamplerProgress& progress) {
  const std::vector<double> levels = settings.euler_levels();
  for (int64_t step = 0; step < settings.steps; ++step) {
    const double timestep = timestep_at(levels[step]);
    if (settings.intervals) {
      const int64_t each = settings.intervals->count() / settings.steps;
      x = x +
          predict(x, timestep, mixtures_of({settings.intervals->lengths(step * each, (step + 1) * each)}, x.device()));
    } else {
      x = x.add(predict(x, timestep, {}), levels[step + 1] - levels[step]);
    }
    if (progress) progress(step + 1, settings.steps);
  }
  return x;
}

}  // namespace

at::Tensor Denoiser::guided(const Conditions& input, const at::Tensor& negative, double guidance) const {
  at::Tensor prompted = velocity(input);
  if (guidance <= 1) return prompted;
  Conditions unprompted = input;
  unprompted.text = negative.to(device).unsqueeze(0);
  return at::lerp(velocity(unprompted), prompted, guidance);
}

Experts one_at_a_time(Experts load) {
  const auto kept = std::make_shared<std::optional<std::pair<size_t, Denoiser>>>();
  return [kept, load = std::move(load)](size_t expert) {
    if (!*kept || (*kept)->first != expert) {
      kept->reset();
      kept->emplace(expert, load(expert));
    }
    return (*kept)->second;
  };
}

at::Tensor timestep_of(double sigma, at::Device device) {
  return at::full({1}, timestep_at(sigma), at::device(device).dtype(at::kFloat));
}

at::Tensor mixtures_of(const std::vector<std::vector<double>>& rows, at::Device device) {
  std::vector<at::Tensor> tensors;
  tensors.reserve(rows.size());
  for (const std::vector<double>& row : rows) tensors.push_back(at::tensor(row, at::kFloat));
  return at::stack(tensors).to(device, /*non_blocking=*/true);
}

at::Tensor draw_noise(const LatentSpace& space, const Grid& grid, uint64_t seed) {
  return at::randn(space.shape_of(grid), at::detail::createCPUGenerator(seed), at::kFloat);
}

at::Tensor sample_latents(const Experts& experts, const PromptFeatures& prompt, const at::Tensor& noise,
                          const SamplerSettings& settings, const SamplerProgress& progress) {
  validate(settings);
  const at::NoGradGuard no_gradients;
  const at::TensorOptions options = at::device(experts(0).device).dtype(at::kFloat);
  const auto batch_of = [&](const at::Tensor& one) { return one.defined() ? one.to(options).unsqueeze(0) : one; };
  const Conditions start{
      .latents = batch_of(noise), .text = batch_of(prompt.prompt), .picture = batch_of(prompt.picture)};
  const Predictor predict = [&](const at::Tensor& x, double timestep, const at::Tensor& mixtures) {
    const size_t expert = settings.expert_at(timestep);
    return experts(expert).guided({x, at::full({1}, timestep, options), start.text, mixtures, start.picture},
                                  prompt.negative, settings.guidance_of(expert));
  };
  const auto solve = settings.solver == Solver::kEuler ? solve_by_euler : solve_by_unipc;
  const at::Tensor latents = solve(predict, start.latents, settings, progress);
  if (start.holds_first_frame()) latents.narrow(2, 0, 1).copy_(start.picture);
  return latents[0].to(at::kCPU, at::kFloat);
}

}  // namespace sla2::model
