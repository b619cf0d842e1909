#include "model/spec/sampler_settings.h"

#include <fmt/core.h>

#include <cmath>

#include "base/error.h"

namespace sla2::model {

void validate(const SamplerSettings& settings) {
  if (settings.steps < 1 || settings.steps > 1000) {
    throw InputError(fmt::format("sampling needs from 1 to 1000 steps, not {}", settings.steps));
  }
  if (!std::isfinite(settings.guidance) || settings.guidance < 1) {
    throw InputError(fmt::format("guidance must be at least 1, which turns it off, not {}", settings.guidance));
  }
  if (std::isnan(settings.shift) || settings.shift < 0.01 || settings.shift > 100) {
    throw InputError(fmt::format("shift must be from 0.01 to 100, not {}", settings.shift));
  }
}

}  // namespace sla2::model
