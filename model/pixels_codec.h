#pragma once

#include <filesystem>
#include <memory>
#include <string>

#include "model/codec.h"

namespace sla2::model {

/// It changes whenever the transform does.
inline constexpr std::string_view kPixelsIdentity = "pixels-1";

/// Keeps the 16 coarsest cosine components of each cell of 4 x 8 x 8 pixels.
std::unique_ptr<Codec> make_pixels_codec();

/// Writes the file by which a pipeline's vae/ folder says that its codec is `pixels`.
void write_pixels_marker(const std::filesystem::path& folder);

/// Whether a source, as load_codec() takes it, is "pixels" or a model with that marker.
bool is_pixels_source(const std::string& source);

}  // namespace sla2::model
