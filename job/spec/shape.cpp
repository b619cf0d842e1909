#include "job/spec/shape.h"

#include <fmt/core.h>

#include <algorithm>
#include <charconv>
#include <string>

#include "base/error.h"
#include "base/text.h"

namespace sla2 {
namespace {

constexpr int kMaxSide = 4096;

// Zero unless the text is a positive number.
int side_of(std::string_view text) {
  text = trimmed(text);
  int side = 0;
  const auto [end, error] = std::from_chars(text.data(), text.data() + text.size(), side);
  if (end != text.data() + text.size() || text.starts_with('-')) return 0;
  return error == std::errc::result_out_of_range ? kMaxSide + 1 : side;
}

}  // namespace

Shape parse_size(std::string_view size, const model::LatentSpace& space) {
  Shape shape{.frames = 1};
  // Wan's own scripts write 832*480.
  for (const std::string_view separator : {"x", "X", "*", "×"}) {
    const size_t at = size.find(separator);
    if (at == std::string_view::npos) continue;
    shape.width = side_of(size.substr(0, at));
    shape.height = side_of(size.substr(at + separator.size()));
  }
  if (shape.width == 0 || shape.height == 0) {
    throw InputError(fmt::format("'{}' is not a size; write the width and the height as in 832x480", size));
  }
  if (std::max(shape.width, shape.height) > kMaxSide) {
    throw InputError(fmt::format("{} is too large; the most is {} pixels a side", size, kMaxSide));
  }
  const int64_t token = space.token_side();
  const auto nearest_side = [&](int side) { return std::max<int64_t>((side + token / 2) / token, 1) * token; };
  if (shape.width % token != 0 || shape.height % token != 0) {
    throw InputError(fmt::format("the sides of {} are not multiples of {}; the nearest size is {}x{}", size, token,
                                 nearest_side(shape.width), nearest_side(shape.height)));
  }
  return shape;
}

std::vector<Shape> shapes_of(const v1::Data& data) {
  std::vector<Shape> shapes;
  for (const std::string& size : data.size()) {
    Shape shape = parse_size(size);
    for (const int frames : data.frames()) {
      shape.frames = frames;
      shapes.push_back(shape);
    }
  }
  return shapes;
}

}  // namespace sla2
