#pragma once

#include <compare>
#include <cstdint>
#include <string_view>
#include <vector>

#include "model/spec/geometry.h"
#include "sla2/v1/job.pb.h"

namespace sla2 {

/// The size of a sample in frames and pixels.
struct Shape {
  int frames = 0;
  int width = 0;
  int height = 0;

  model::Grid grid(const model::LatentSpace& space) const { return space.grid_of({frames, width, height}); }

  auto operator<=>(const Shape&) const = default;
};

/// Reads a size such as 832x480 as a shape of one frame. An InputError if it is malformed or does not fill whole
/// tokens.
Shape parse_size(std::string_view size, const model::LatentSpace& space = model::kWan21Latents);

/// Every size of a resolved data section with every length.
std::vector<Shape> shapes_of(const v1::Data& data);

}  // namespace sla2
