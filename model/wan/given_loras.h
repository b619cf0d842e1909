#pragma once

#include <filesystem>

#include "model/wan/dit.h"

namespace sla2::model {

/// The model with a LoRA's file merged in, at that strength. Throws InputError as index_lora() does, and later if a
/// parameter comes out as NaN or infinity.
DitSource with_lora(const DitSource& dit, const std::filesystem::path& path, double strength);

}  // namespace sla2::model
