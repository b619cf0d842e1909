#include "model/files/weight_index.h"

#include <fmt/format.h>

#include <algorithm>
#include <numeric>
#include <set>

#include "base/error.h"
#include "model/files/pth_archive.h"
#include "model/files/safetensors_header.h"
#include "model/files/weight_files.h"

namespace sla2::model {
namespace {

namespace fs = std::filesystem;

IndexedFile index_file(const fs::path& path, TensorIndex (*parse)(std::string_view)) {
  const auto file = std::make_shared<MappedFile>(path);
  TensorIndex index;
  try {
    index = parse(file->bytes());
  } catch (const FormatError& error) {
    throw InputError(fmt::format("cannot load {}: {}", path.string(), error.what()));
  }
  // Tensors of a .pth file may be views of one another. Sorted by offset, each need only be held against the next.
  std::multimap<int64_t, decltype(index.tensors)::const_pointer> by_offset;
  for (const auto& entry : index.tensors) by_offset.emplace(entry.second.offset, &entry);
  IndexedFile result{.metadata = index.metadata};
  int64_t covered = 0;
  for (auto place = by_offset.begin(); place != by_offset.end(); ++place) {
    const auto& [name, stored] = *place->second;
    const int64_t end = stored.offset + stored.bytes;
    const auto next = std::next(place);
    result.tensors[name] = {stored, file, stored.offset >= covered && (next == by_offset.end() || next->first >= end)};
    covered = std::max(covered, end);
  }
  return result;
}

// TurboDiffusion and rCM keep this convolution as the matrix that it amounts to, with the same order of elements.
void unflatten_patches(IndexedTensor& weight) {
  if (weight.shape.size() != 2 || weight.shape[1] % (kPatch * kPatch) != 0) return;
  const int64_t step = weight.strides[1];
  weight.shape = {weight.shape[0], weight.shape[1] / (kPatch * kPatch), 1, kPatch, kPatch};
  weight.strides = {weight.strides[0], kPatch * kPatch * step, kPatch * kPatch * step, kPatch * step, step};
}

// A quantizer's further tensor, such as a zero point, would change what the layer's weight means.
bool has_only_weight_and_bias(const IndexedTensors& tensors, const std::string& weight) {
  const std::string layer = weight.substr(0, weight.rfind('.') + 1);
  for (auto one = tensors.lower_bound(layer); one != tensors.end() && one->first.starts_with(layer); ++one) {
    if (one->first != weight && one->first != layer + "bias") return false;
  }
  return true;
}

// One factor for all of the weight, or one for each row of a matrix.
bool scale_fits(const std::vector<int64_t>& scale, const std::vector<int64_t>& weight) {
  const int64_t factors = std::accumulate(scale.begin(), scale.end(), int64_t{1}, std::multiplies());
  return factors == 1 || (weight.size() == 2 && factors == weight[0] && scale[0] == weight[0]);
}

}  // namespace

IndexedFile index_safetensors(const fs::path& path) { return index_file(path, parse_safetensors); }

IndexedFile index_pth(const fs::path& path) { return index_file(path, parse_pth); }

WeightIndex::WeightIndex(const PartFiles& files, OriginalName original_name, const std::vector<std::string>& prefixes)
    : place_(files.location()), original_name_(std::move(original_name)) {
  const IndexedFile all = index_weight_files(files.weights());
  metadata_ = all.metadata;
  const auto in_use = std::ranges::find_if(prefixes, [&](const std::string& prefix) {
    const auto first = all.tensors.lower_bound(prefix);
    return first != all.tensors.end() && first->first.starts_with(prefix);
  });
  const std::string prefix = in_use == prefixes.end() ? "" : *in_use;
  for (const auto& [name, tensor] : all.tensors) {
    if (name.starts_with(prefix)) add(name.substr(prefix.size()), tensor);
  }
  if (const auto patches = tensors_.find("patch_embedding.weight"); patches != tensors_.end())
    unflatten_patches(patches->second);
}

void WeightIndex::add(const std::string& name, const IndexedTensor& tensor) {
  const size_t leaf_start = name.rfind('.') + 1;
  const std::string leaf = name.substr(leaf_start);
  // These say how to compute in FP8, whereas here weights are widened first.
  if (leaf == "scaled_fp8" || leaf == "comfy_quant" || leaf == "scale_input" || leaf == "input_scale") return;
  if (leaf == "scale_weight" || leaf == "weight_scale") {
    scales_[name.substr(0, leaf_start) + "weight"] = tensor;
  } else {
    tensors_[name] = tensor;
  }
}

bool WeightIndex::contains(const std::string& name) const {
  return tensors_.contains(name) || tensors_.contains(original_name_(name));
}

const std::string& WeightIndex::stored_name(const std::string& name) const {
  if (const auto found = tensors_.find(name); found != tensors_.end()) return found->first;
  const std::string original = original_name_(name);
  if (const auto found = tensors_.find(original); found != tensors_.end()) return found->first;
  throw InputError(
      fmt::format("{} lacks the tensor {}{}", place_, name, original == name ? "" : " (originally " + original + ")"));
}

int64_t WeightIndex::size(const std::string& name, int64_t axis) const {
  const IndexedTensor& tensor = tensors_.at(stored_name(name));
  if (axis >= std::ssize(tensor.shape) || tensor.bytes == 0) {
    throw InputError(
        fmt::format("in {}, {} has the wrong shape [{}]", place_, stored_name(name), fmt::join(tensor.shape, ", ")));
  }
  return tensor.shape[axis];
}

std::vector<std::string> WeightIndex::check(const NamedShapes& shapes) const {
  std::set<std::string> others;
  for (const auto& [name, tensor] : tensors_) others.insert(name);
  for (const auto& [name, shape] : shapes) {
    const std::string& stored = stored_name(name);
    const IndexedTensor& tensor = tensors_.at(stored);
    others.erase(stored);
    const auto scale = scales_.find(stored);
    const bool has_fp8 = tensor.type.starts_with("F8_") && stored.ends_with(".weight");
    if (!is_floating(tensor) || (has_fp8 && !has_only_weight_and_bias(tensors_, stored)) ||
        (scale != scales_.end() && !(is_floating(scale->second) && scale_fits(scale->second.shape, shape)))) {
      throw InputError(fmt::format("in {}, {} is quantized in a way that sla2 does not read; {}", place_, stored,
                                   kWhereFullWeightsAre));
    }
    if (tensor.shape != shape) {
      throw InputError(fmt::format("in {}, {} has shape [{}], where the model's sizes need [{}]", place_, stored,
                                   fmt::join(tensor.shape, ", "), fmt::join(shape, ", ")));
    }
  }
  return {others.begin(), others.end()};
}

}  // namespace sla2::model
