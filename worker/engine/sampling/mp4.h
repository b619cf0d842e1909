#pragma once

#include <ATen/core/Tensor.h>

#include <filesystem>

namespace sla2::sample {

/// Durably writes [3, frames, height, width] in -1..1, with even sides, in the form that every browser plays:
/// H.264 in 8-bit 4:2:0, tagged BT.709, with the index first.
void write_mp4(const std::filesystem::path& path, const at::Tensor& video, int fps);

}  // namespace sla2::sample
