#pragma once

#include <cstdint>
#include <map>
#include <stdexcept>
#include <string>
#include <string_view>
#include <vector>

namespace sla2::model {

/// The bytes of a file are not what its format allows. The message is a clause: the caller adds the file's name.
class FormatError : public std::runtime_error {
 public:
  using std::runtime_error::runtime_error;
};

/// Where a tensor lies in a file. A reader has checked that all of its elements are inside `offset` + `bytes`, and
/// that this is inside the file.
struct StoredTensor {
  /// As safetensors spells it, such as "BF16".
  std::string type;
  std::vector<int64_t> shape;
  /// In elements.
  std::vector<int64_t> strides;
  int64_t offset = 0;
  int64_t bytes = 0;
};

struct TensorIndex {
  std::map<std::string, StoredTensor> tensors;
  std::map<std::string, std::string> metadata;
};

/// The bytes of one element. Throws FormatError for a type that is not supported.
int64_t element_size(std::string_view type);

/// The strides of a dense tensor. Throws FormatError if a size is negative or the shape absurdly large.
std::vector<int64_t> dense_strides(const std::vector<int64_t>& shape);

/// The bytes from a tensor's first element to the end of its last. Throws FormatError on overflow.
int64_t extent_in_bytes(const StoredTensor& tensor);

/// Text from a file, made short and printable for a message.
std::string excerpt(std::string_view text);

}  // namespace sla2::model
