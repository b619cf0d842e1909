#pragma once

#include <cstdint>
#include <vector>

namespace sla2::model {

/// The pieces that a few-step model cuts the way from noise to a video into. In one pass from the start of one, it
/// predicts a velocity for that one and for each that follows within its reach.
struct Intervals {
  /// Their bounds, falling to 0.
  std::vector<double> sigmas;
  /// The numbers of steps that it has learned, rising. Each divides the last, and that divides count().
  std::vector<int64_t> step_counts;

  int64_t count() const { return static_cast<int64_t>(sigmas.size()) - 1; }
  /// The intervals of the shortest step, at whose multiples a pass may start; and of the longest.
  int64_t stride() const { return count() / step_counts.back(); }
  int64_t reach() const { return count() / step_counts.front(); }

  /// For each interval, its signed length if it is from `first` up to `end`, and otherwise 0. With these weights the
  /// velocities add up to the way between those two.
  std::vector<double> lengths(int64_t first, int64_t end) const;
};

/// Even ones before the shift, for each number of steps from `fewest_steps` on that divides `most_steps`.
/// With a `boundary`, each expert has half of the intervals and of the steps.
Intervals cut_intervals(int64_t count, double shift, int64_t fewest_steps, int64_t most_steps, double boundary = 0);

/// Throws InputError unless they are as described.
void validate(const Intervals& intervals);

}  // namespace sla2::model
