#pragma once

#include <cstdint>
#include <optional>
#include <vector>

#include "model/spec/intervals.h"

namespace sla2::model {

enum class Solver { kUniPc, kEuler };

/// The defaults are Wan2.1's.
struct SamplerSettings {
  int64_t steps = 50;
  /// At 1 the negative prompt is not used, which halves the work.
  double guidance = 5;
  /// Above 1, more of the steps are spent at high noise.
  double shift = 5;
  Solver solver = Solver::kUniPc;
  /// For Euler, in place of the shift: the level at which each step starts.
  std::vector<double> sigmas;
  /// Likewise, those of a few-step model.
  std::optional<Intervals> intervals;
  /// With two experts, the level below which the second takes over. Otherwise 0.
  double boundary = 0;
  /// The second expert's, where it has its own.
  std::optional<double> low_noise_guidance;

  /// The expert for a timestep from 0 to 1000, by its place.
  size_t expert_at(double timestep) const;
  double guidance_of(size_t expert) const;
  /// Any strength but the present one holds for both experts.
  void guide_by(double strength);
  /// Makes these Euler's steps. A 0 at the end, which is implied, may be given.
  void take_sigmas(std::vector<double> given);
  /// The level at which each of Euler's steps starts, and then 0.
  std::vector<double> euler_levels() const;
};

/// Moves a level towards noise.
inline double shifted(double level, double shift) { return shift * level / (1 + (shift - 1) * level); }
/// The way back.
inline double unshifted(double sigma, double shift) { return sigma / (shift - (shift - 1) * sigma); }

/// Whether the first level is above 0 and at most 1, and each other is below the one before it and at least 0.
bool fall_from_noise(const std::vector<double>& sigmas);

/// Throws InputError if the settings make no schedule.
void validate(const SamplerSettings& settings);

}  // namespace sla2::model
