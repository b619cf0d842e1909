#pragma once

#include <filesystem>
#include <memory>

#include "worker/engine/data/footage.h"

namespace sla2::data {

/// An AVIF file that is transparent, turned or made of tiles, read by libavif, since FFmpeg passes over all three.
/// Null for any other file.
std::unique_ptr<Footage> open_if_rich_avif(const std::filesystem::path& path);

}  // namespace sla2::data
