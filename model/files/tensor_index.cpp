#include "model/files/tensor_index.h"

#include <fmt/core.h>

#include <algorithm>

namespace sla2::model {
namespace {

constexpr size_t kMostDimensions = 16;
// Leaves room for an element's size and a file offset.
constexpr int64_t kMostElements = uint64_t{1} << 56U;

int64_t checked_product(int64_t left, int64_t right) {
  int64_t product = 0;
  if (left < 0 || right < 0 || __builtin_mul_overflow(left, right, &product) || product > kMostElements) {
    throw FormatError("a tensor has an impossible shape");
  }
  return product;
}

}  // namespace

int64_t element_size(std::string_view type) {
  static const std::map<std::string_view, int64_t> kSizes = {{"BOOL", 1},    {"U8", 1},  {"I8", 1},  {"F8_E4M3", 1},
                                                             {"F8_E5M2", 1}, {"I16", 2}, {"F16", 2}, {"BF16", 2},
                                                             {"I32", 4},     {"F32", 4}, {"I64", 8}, {"F64", 8}};
  const auto found = kSizes.find(type);
  if (found == kSizes.end()) throw FormatError(fmt::format("the element type '{}' is not supported", excerpt(type)));
  return found->second;
}

std::vector<int64_t> dense_strides(const std::vector<int64_t>& shape) {
  if (shape.size() > kMostDimensions)
    throw FormatError(fmt::format("a tensor has more dimensions than the limit of {}", kMostDimensions));
  std::vector<int64_t> strides(shape.size());
  int64_t elements = 1;
  for (size_t axis = shape.size(); axis-- > 0;) {
    strides[axis] = elements;
    elements = checked_product(elements, shape[axis] == 0 ? 1 : shape[axis]);
  }
  return strides;
}

int64_t extent_in_bytes(const StoredTensor& tensor) {
  if (dense_strides(tensor.shape).size() != tensor.strides.size()) {
    throw FormatError("a tensor's strides do not match its shape");
  }
  int64_t last = 0;
  for (size_t axis = 0; axis < tensor.shape.size(); ++axis) {
    last += checked_product(std::max<int64_t>(tensor.shape[axis] - 1, 0), checked_product(tensor.strides[axis], 1));
  }
  const int64_t size = element_size(tensor.type);
  return std::ranges::count(tensor.shape, 0) > 0 ? 0 : checked_product(last + 1, size);
}

std::string excerpt(std::string_view text) {
  constexpr size_t kLongest = 100;
  std::string result(text.substr(0, kLongest));
  std::ranges::replace_if(result, [](unsigned char byte) { return byte < ' ' || byte > '~'; }, '?');
  return text.size() > kLongest ? result + "..." : result;
}

}  // namespace sla2::model
