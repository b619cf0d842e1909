#pragma once

#include <compare>
#include <limits>

namespace sla2 {

/// The part of a video that a caption is about, from `start` up to but without `end`. As it stands, all of it.
struct Scene {
  double start = 0;
  double end = std::numeric_limits<double>::infinity();
  /// The two count the video's own frames from 0, and not seconds.
  bool counts_frames = false;
  /// The file has no other scene, so it may have been cut to this one already.
  bool is_alone = true;

  bool has_end() const { return end < std::numeric_limits<double>::infinity(); }
  bool is_whole() const { return start == 0 && !has_end(); }

  auto operator<=>(const Scene&) const = default;
};

}  // namespace sla2
