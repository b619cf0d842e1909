#include "kernels/quantization.h"

#include <array>
#include <stdexcept>

namespace sla2::kernels {
namespace {

constexpr std::array<std::string_view, 3> kNames = {"none", "int8", "fp8"};

}  // namespace

Quantization parse_quantization(std::string_view name) {
  for (size_t i = 0; i < kNames.size(); ++i) {
    if (kNames[i] == name) return static_cast<Quantization>(i);
  }
  throw std::invalid_argument("quantization must be none, int8 or fp8, but is '" + std::string(name) + "'");
}

std::string quantization_name(Quantization quantization) {
  return std::string(kNames.at(static_cast<size_t>(quantization)));
}

}  // namespace sla2::kernels
