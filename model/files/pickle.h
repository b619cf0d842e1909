#pragma once

#include <functional>
#include <map>
#include <string>
#include <string_view>

#include "model/files/tensor_index.h"

namespace sla2::model {

/// A range of a file.
struct Extent {
  int64_t offset = 0;
  int64_t bytes = 0;
};

/// Where the storage with a given key lies. Throws FormatError if there is none.
using FindStorage = std::function<Extent(const std::string& key)>;

/// The tensors in a pickle from torch.save. It is read as data: nothing that it names is called, and a reference to
/// anything but tensors and containers is a FormatError. A tensor's name is the keys and indices that lead to it,
/// joined by dots; a bare tensor's is empty.
std::map<std::string, StoredTensor> parse_pickle(std::string_view pickle, const FindStorage& find_storage);

}  // namespace sla2::model
