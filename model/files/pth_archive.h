#pragma once

#include <string_view>

#include "model/files/tensor_index.h"

namespace sla2::model {

/// Finds the tensors in a whole file from torch.save, named as parse_pickle() names them, without reading their bytes.
/// Throws FormatError.
TensorIndex parse_pth(std::string_view file);

}  // namespace sla2::model
