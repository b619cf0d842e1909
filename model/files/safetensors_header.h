#pragma once

#include <string>
#include <string_view>

#include "model/files/tensor_index.h"

namespace sla2::model {

/// Reads the header of a whole file. Throws FormatError unless the tensors fill the rest of it exactly.
TensorIndex parse_safetensors(std::string_view file);

/// All that comes before the tensors' bytes. Here, offsets count from the end of the header.
std::string format_safetensors_header(const TensorIndex& index);

}  // namespace sla2::model
