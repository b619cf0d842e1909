#pragma once

#include <filesystem>

namespace sla2::data {

/// What a PNG or TIFF file says of itself, and FFmpeg's decoders pass over.
struct StillTags {
  /// Exif's number, from 1, which is upright, to 8.
  int orientation = 1;
  /// Its colours have been multiplied by its alpha.
  bool is_premultiplied = false;
  /// These two are of a TIFF file's pixels.
  bool is_full_range_ycbcr = false;
  bool holds_jpeg = false;
};

/// The defaults for any other file, and where the tags are absent or damaged.
StillTags read_still_tags(const std::filesystem::path& path);

}  // namespace sla2::data
