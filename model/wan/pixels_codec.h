#pragma once

#include <memory>
#include <string>

#include "model/files/stored_parts.h"
#include "model/wan/codec.h"

namespace sla2::model {

/// It changes whenever the transform does.
inline constexpr std::string_view kPixelsIdentity = "pixels-1";

/// Keeps the 16 coarsest cosine components of each cell of 4 x 8 x 8 pixels.
std::unique_ptr<Codec> make_pixels_codec();

}  // namespace sla2::model
