#pragma once

#include <filesystem>

namespace sla2::data {

/// The orientation in a PNG file's Exif data, from 1 to 8, which FFmpeg's decoder passes over. It is 1, which is
/// upright, for any other file, and where that data is absent or damaged.
int png_orientation(const std::filesystem::path& path);

}  // namespace sla2::data
