#pragma once

#include <cstdint>
#include <filesystem>
#include <vector>

#include "common/shape.h"

namespace sla2::data {

/// Raise this with any change to the pixels that read_clip gives, so that caches are encoded again.
inline constexpr int kClipReaderVersion = 1;

struct Clip {
  Shape shape;
  /// [frames, height, width, 3]
  std::vector<uint8_t> rgb;
};

/// The opening of a video at `fps`, in one of `shapes`: the size nearest to its own, and the most frames that it fills.
/// Decodes no more than that. Throws Unusable, with the reason.
Clip read_clip(const std::filesystem::path& path, const std::vector<Shape>& shapes, double fps);

}  // namespace sla2::data
