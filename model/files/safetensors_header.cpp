#include "model/files/safetensors_header.h"

#include <fmt/core.h>

#include <algorithm>
#include <bit>
#include <cstring>
#include <limits>
#include <nlohmann/json.hpp>

#include "model/files/bounded_json.h"

namespace sla2::model {
namespace {

using nlohmann::json;

static_assert(std::endian::native == std::endian::little, "tensors are mapped as they are stored");

constexpr size_t kLengthBytes = sizeof(uint64_t);
constexpr const char* kMetadata = "__metadata__";

json parse_header(std::string_view text) {
  try {
    return parse_bounded_object(text, kHeaderLimits, /*unique_keys=*/true);
  } catch (const FormatError& error) {
    throw FormatError(fmt::format("its header {}", error.what()));
  }
}

std::vector<int64_t> whole_numbers(const json& entry, const char* key) {
  const auto is_whole = [](const json& number) {
    return number.is_number_unsigned() && number.get<uint64_t>() <= std::numeric_limits<int64_t>::max();
  };
  const auto list = entry.find(key);
  if (list == entry.end() || !list->is_array() || !std::all_of(list->begin(), list->end(), is_whole)) {
    throw FormatError(fmt::format("its {} is not a list of whole numbers", key));
  }
  return list->get<std::vector<int64_t>>();
}

StoredTensor parse_entry(const json& entry) {
  if (!entry.contains("dtype") || !entry["dtype"].is_string()) throw FormatError("it has no dtype");
  StoredTensor tensor{.type = entry["dtype"].get<std::string>(), .shape = whole_numbers(entry, "shape")};
  tensor.strides = dense_strides(tensor.shape);
  tensor.bytes = extent_in_bytes(tensor);
  const std::vector<int64_t> range = whole_numbers(entry, "data_offsets");
  if (range.size() != 2 || range[1] - range[0] != tensor.bytes) throw FormatError("its size does not match its shape");
  tensor.offset = range[0];
  return tensor;
}

std::map<std::string, std::string> parse_metadata(const json& entry) {
  if (entry.is_null()) return {};
  if (entry.size() > kMostNotes)
    throw FormatError(fmt::format("its metadata has more entries than the limit of {}", kMostNotes));
  if (!entry.is_object() || !std::all_of(entry.begin(), entry.end(), [](const json& v) { return v.is_string(); })) {
    throw FormatError("its metadata is not a table of strings");
  }
  return entry.get<std::map<std::string, std::string>>();
}

void check_coverage(const TensorIndex& index, int64_t data_bytes) {
  std::vector<std::pair<int64_t, int64_t>> ranges;
  ranges.reserve(index.tensors.size());
  for (const auto& [name, tensor] : index.tensors) ranges.emplace_back(tensor.offset, tensor.bytes);
  std::ranges::sort(ranges);
  int64_t end = 0;
  for (const auto& [offset, bytes] : ranges) {
    if (offset != end) throw FormatError("its tensors overlap or leave a gap");
    end += bytes;
  }
  if (end > data_bytes) throw FormatError(fmt::format("it is cut short by {} bytes", end - data_bytes));
  if (end < data_bytes) throw FormatError(fmt::format("it has {} bytes after its last tensor", data_bytes - end));
}

}  // namespace

TensorIndex parse_safetensors(std::string_view file) {
  if (file.size() <= kLengthBytes) throw FormatError("it is cut short before its header");
  uint64_t length = 0;
  std::memcpy(&length, file.data(), kLengthBytes);
  if (file[kLengthBytes] != '{') throw FormatError("it is not in the safetensors format");
  if (length > file.size() - kLengthBytes) throw FormatError("it is cut short inside its header");

  const json header = parse_header(file.substr(kLengthBytes, length));
  check_tensor_count(header.size() - header.count(kMetadata));
  TensorIndex index;
  for (const auto& [name, entry] : header.items()) {
    if (name == kMetadata) {
      index.metadata = parse_metadata(entry);
      continue;
    }
    check_tensor_name(name);
    try {
      index.tensors[name] = parse_entry(entry);
    } catch (const FormatError& error) {
      throw FormatError(fmt::format("in tensor '{}', {}", excerpt(name), error.what()));
    }
  }
  const auto start = static_cast<int64_t>(kLengthBytes + length);
  check_coverage(index, std::ssize(file) - start);
  for (auto& [name, tensor] : index.tensors) tensor.offset += start;
  return index;
}

std::string format_safetensors_header(const TensorIndex& index) {
  json header = json::object();
  if (!index.metadata.empty()) header[kMetadata] = index.metadata;
  for (const auto& [name, tensor] : index.tensors) {
    if (name == kMetadata) throw std::invalid_argument(fmt::format("a tensor cannot be named {}", kMetadata));
    header[name] = {{"dtype", tensor.type},
                    {"shape", tensor.shape},
                    {"data_offsets", {tensor.offset, tensor.offset + tensor.bytes}}};
  }
  constexpr size_t kAlignment = 64;
  std::string text = std::string(kLengthBytes, '\0') + header.dump();
  text.resize((text.size() + kAlignment - 1) / kAlignment * kAlignment, ' ');
  const uint64_t length = text.size() - kLengthBytes;
  std::memcpy(text.data(), &length, kLengthBytes);
  return text;
}

}  // namespace sla2::model
