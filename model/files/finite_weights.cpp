#include "model/files/finite_weights.h"

#include <fmt/core.h>

#include <algorithm>
#include <cstring>

#include "base/error.h"
#include "model/files/limits.h"

namespace sla2::model {
namespace {

// A number is NaN or infinite if it has all these bits.
uint64_t bits_of_no_number(const std::string& type) {
  static const std::map<std::string, uint64_t> kBits{{"F8_E4M3", 0x7f}, {"F8_E5M2", 0x7c},    {"F16", 0x7c00},
                                                     {"BF16", 0x7f80},  {"F32", 0x7f80'0000}, {"F64", 0x7ffULL << 52U}};
  const auto found = kBits.find(type);
  return found == kBits.end() ? 0 : found->second;
}

template <typename Word>
bool has_word_with(const char* start, int64_t bytes, uint64_t bits) {
  bool has_one = false;
  for (int64_t offset = 0; offset + int64_t{sizeof(Word)} <= bytes; offset += sizeof(Word)) {
    Word word = 0;
    std::memcpy(&word, start + offset, sizeof(Word));
    has_one |= (word & bits) == bits;
  }
  return has_one;
}

bool starts_finite(const IndexedTensor& tensor, int64_t bytes) {
  const uint64_t bits = bits_of_no_number(tensor.type);
  // What lies between the elements of a view is not its own.
  if (bits == 0 || tensor.strides != dense_strides(tensor.shape)) return true;
  const int64_t size = element_size(tensor.type);
  const auto search = size == 1   ? has_word_with<uint8_t>
                      : size == 2 ? has_word_with<uint16_t>
                      : size == 4 ? has_word_with<uint32_t>
                                  : has_word_with<uint64_t>;
  return !search(tensor.file->data() + tensor.offset, bytes, bits);
}

}  // namespace

void check_finite(const std::string& place, const IndexedTensors& tensors) {
  std::multimap<int64_t, IndexedTensors::const_pointer> by_size;
  for (const auto& entry : tensors) by_size.emplace(entry.second.bytes, &entry);
  int64_t bytes_left = kCheckedMib * int64_t{kMib};
  int64_t tensors_left = std::ssize(tensors);
  for (const auto& [size, entry] : by_size) {
    const int64_t bytes = std::min(size, bytes_left / tensors_left--);
    bytes_left -= bytes;
    if (!starts_finite(entry->second, bytes))
      throw InputError(fmt::format("in {}, {} holds NaN or infinity", place, excerpt(entry->first)));
  }
}

void check_finite(const WeightIndex& weights, const NamedShapes& parameters) {
  IndexedTensors tensors;
  for (const auto& [parameter, shape] : parameters) {
    const std::string& name = weights.stored_name(parameter);
    tensors[name] = weights.stored().at(name);
    if (weights.scales().contains(name)) tensors["the scale of " + name] = weights.scales().at(name);
  }
  check_finite(weights.place(), tensors);
}

}  // namespace sla2::model
