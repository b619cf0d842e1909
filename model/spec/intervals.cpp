#include "model/spec/intervals.h"

#include <algorithm>

#include "base/error.h"
#include "model/spec/sampler_settings.h"

namespace sla2::model {

std::vector<double> Intervals::lengths(int64_t first, int64_t end) const {
  std::vector<double> all(count());
  for (int64_t interval = first; interval < end; ++interval) all[interval] = sigmas[interval + 1] - sigmas[interval];
  return all;
}

Intervals cut_intervals(int64_t count, double shift, int64_t fewest_steps, int64_t most_steps, double boundary) {
  // The second expert starts just below the boundary, since the boundary itself is the first's.
  constexpr double kFirstLevel = 0.9999;
  const std::vector<double> bounds =
      boundary > 0 ? std::vector<double>{1, unshifted(boundary, shift), 0} : std::vector<double>{1, 0};
  const int64_t experts = std::ssize(bounds) - 1;
  const int64_t each = count / experts;
  Intervals intervals;
  for (int64_t expert = 0; expert < experts; ++expert) {
    const double top = kFirstLevel * bounds[expert];
    const double bottom = kFirstLevel * bounds[expert + 1];
    for (int64_t left = each; left > 0; --left) {
      intervals.sigmas.push_back(
          shifted(bottom + (top - bottom) * static_cast<double>(left) / static_cast<double>(each), shift));
    }
  }
  intervals.sigmas.push_back(0);
  for (int64_t steps = fewest_steps; steps <= most_steps; ++steps) {
    if (most_steps % steps == 0 && steps % experts == 0) intervals.step_counts.push_back(steps);
  }
  return intervals;
}

void validate(const Intervals& intervals) {
  const auto& [sigmas, counts] = intervals;
  if (!fall_from_noise(sigmas) || sigmas.back() != 0)
    throw InputError("the intervals' bounds must fall from 1 or less to 0");
  const auto divides_last = [&](int64_t steps) { return steps > 0 && intervals.step_counts.back() % steps == 0; };
  if (counts.empty() || !std::ranges::is_sorted(counts) || !std::ranges::all_of(counts, divides_last) ||
      intervals.count() % counts.back() != 0) {
    throw InputError("the numbers of steps must rise, and divide the highest of them and the number of intervals");
  }
}

}  // namespace sla2::model
