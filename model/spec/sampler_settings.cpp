#include "model/spec/sampler_settings.h"

#include <fmt/format.h>

#include <algorithm>
#include <cmath>
#include <utility>

#include "base/error.h"

namespace sla2::model {

// In float32, as diffusers compares them.
size_t SamplerSettings::expert_at(double timestep) const {
  return static_cast<float>(timestep) >= static_cast<float>(boundary * 1000) ? 0 : 1;
}

double SamplerSettings::guidance_of(size_t expert) const {
  return expert > 0 && guidance > 1 ? low_noise_guidance.value_or(guidance) : guidance;
}

void SamplerSettings::guide_by(double strength) {
  if (std::exchange(guidance, strength) != strength) low_noise_guidance.reset();
}

void SamplerSettings::take_sigmas(std::vector<double> given) {
  if (given.size() > 1 && given.back() == 0) given.pop_back();
  steps = std::ssize(given);
  solver = Solver::kEuler;
  sigmas = std::move(given);
}

std::vector<double> SamplerSettings::euler_levels() const {
  std::vector<double> levels = sigmas;
  for (int64_t step = std::ssize(levels); step < steps; ++step) {
    levels.push_back(intervals ? intervals->sigmas[step * intervals->count() / steps]
                               : shifted(1 - static_cast<double>(step) / static_cast<double>(steps), shift));
  }
  levels.push_back(0);
  return levels;
}

bool fall_from_noise(const std::vector<double>& sigmas) {
  const auto fails_to_fall = [](double level, double next) { return std::isnan(next) || next < 0 || next >= level; };
  return !sigmas.empty() && sigmas.front() > 0 && sigmas.front() <= 1 &&
         std::ranges::adjacent_find(sigmas, fails_to_fall) == sigmas.end();
}

void validate(const SamplerSettings& settings) {
  if (const std::vector<double>& sigmas = settings.sigmas; !sigmas.empty()) {
    if (!fall_from_noise(sigmas) || sigmas.back() == 0)
      throw InputError(fmt::format("sigmas must fall from 1 or less towards 0, unlike {}", fmt::join(sigmas, ", ")));
    if (settings.steps != std::ssize(sigmas))
      throw InputError(fmt::format("the sigmas are for {} steps, not {}", sigmas.size(), settings.steps));
    if (settings.solver != Solver::kEuler) throw InputError("sigmas are for the sampler euler");
  }
  if (settings.intervals) {
    validate(*settings.intervals);
    if (std::vector<int64_t> counts = settings.intervals->step_counts;
        std::ranges::count(counts, settings.steps) == 0) {
      const int64_t most = counts.back();
      counts.pop_back();
      throw InputError(fmt::format("this model can take {}{}{} steps, and not {}", fmt::join(counts, ", "),
                                   counts.empty() ? "only " : " or ", most, settings.steps));
    }
  }
  if (settings.steps < 1 || settings.steps > 1000) {
    throw InputError(fmt::format("sampling needs from 1 to 1000 steps, not {}", settings.steps));
  }
  for (const double guidance : {settings.guidance, settings.low_noise_guidance.value_or(1)}) {
    if (!std::isfinite(guidance) || guidance < 1)
      throw InputError(fmt::format("guidance must be at least 1, which turns it off, not {}", guidance));
  }
  if (std::isnan(settings.shift) || settings.shift < 0.01 || settings.shift > 100) {
    throw InputError(fmt::format("shift must be from 0.01 to 100, not {}", settings.shift));
  }
}

}  // namespace sla2::model
