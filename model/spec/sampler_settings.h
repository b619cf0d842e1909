#pragma once

#include <cstdint>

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

}  // namespace sla2::model
