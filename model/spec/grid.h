#pragma once

#include <compare>
#include <cstdint>
#include <string>
#include <string_view>

namespace sla2::model {

/// The tokens of a sample, which attention sees in raster order: columns fastest, frames slowest.
struct Grid {
  int64_t frames = 0;
  int64_t rows = 0;
  int64_t columns = 0;

  int64_t tokens() const { return frames * rows * columns; }
  auto operator<=>(const Grid&) const = default;
};

/// Reads "21x30x52". Throws InputError on anything else.
Grid parse_grid(std::string_view text);
std::string format_grid(const Grid& grid);

}  // namespace sla2::model
