#include "model/files/limits.h"

#include <fmt/core.h>

#include "model/files/tensor_index.h"

namespace sla2::model {

void check_tensor_count(size_t count) {
  if (count > kMostTensors) throw FormatError(fmt::format("it has more tensors than the limit of {}", kMostTensors));
}

void check_tensor_name(std::string_view name) {
  if (name.size() > kLongestTensorName) {
    throw FormatError(
        fmt::format("the name '{}' is longer than the limit of {} bytes", excerpt(name), kLongestTensorName));
  }
}

}  // namespace sla2::model
