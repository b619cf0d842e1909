#pragma once

#include <string>
#include <string_view>

namespace sla2::kernels {

/// The arithmetic of the sparse branch's forward pass. docs/operator.md defines each mode.
enum class Quantization { kNone, kInt8, kFp8 };

/// Reads "none", "int8" or "fp8". Throws std::invalid_argument for anything else.
Quantization parse_quantization(std::string_view name);

std::string quantization_name(Quantization quantization);

}  // namespace sla2::kernels
