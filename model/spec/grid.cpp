#include "model/spec/grid.h"

#include <fmt/core.h>

#include <charconv>

#include "base/error.h"

namespace sla2::model {

Grid parse_grid(std::string_view text) {
  // Keeps the count of tokens far from overflow.
  constexpr int64_t kLongestSide = 1U << 20U;
  Grid grid;
  const char* next = text.data();
  const char* const end = next + text.size();
  bool sound = true;
  for (int64_t* side : {&grid.frames, &grid.rows, &grid.columns}) {
    if (side != &grid.frames) {
      sound = sound && next != end && *next == 'x';
      if (sound) ++next;
    }
    next = std::from_chars(next, end, *side).ptr;
    sound = sound && *side >= 1 && *side <= kLongestSide;
  }
  if (!sound || next != end) {
    throw InputError(fmt::format("'{}' is not a grid of frames x rows x columns, such as 21x30x52", text));
  }
  return grid;
}

std::string format_grid(const Grid& grid) { return fmt::format("{}x{}x{}", grid.frames, grid.rows, grid.columns); }

}  // namespace sla2::model
