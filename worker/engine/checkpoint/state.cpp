#include "worker/engine/checkpoint/state.h"

#include <ATen/ATen.h>
#include <fmt/format.h>

#include <algorithm>
#include <sstream>

#include "base/activity.h"
#include "base/error.h"

namespace sla2::checkpoint {
namespace {

// A part of a tensor is stored flat, and the file's metadata gives under its name the offset and the whole's sizes.
std::string describe(const Slice& slice) { return fmt::format("{} {}", slice.offset, fmt::join(slice.shape, " ")); }

Slice parse_slice(const at::Tensor& values, const std::string& description) {
  Slice slice{.values = values};
  std::istringstream numbers(description);
  numbers >> slice.offset;
  for (int64_t size = 0; numbers >> size;) slice.shape.push_back(size);
  return slice;
}

}  // namespace

Group whole_tensors(const model::NamedTensors& tensors) {
  Group group;
  for (const auto& [name, tensor] : tensors) group[name] = {.values = tensor.detach(), .shape = tensor.sizes().vec()};
  return group;
}

void write_group(const std::filesystem::path& path, const Group& group) {
  model::TensorFile file;
  for (const auto& [name, slice] : group) {
    const bool whole = slice.values.numel() == c10::multiply_integers(slice.shape);
    file.tensors[name] = whole ? slice.values.view(slice.shape) : slice.values.flatten();
    if (!whole) file.metadata[name] = describe(slice);
  }
  model::write_safetensors(path, file);
}

StoredGroup::StoredGroup(const std::vector<std::filesystem::path>& files, std::string place)
    : place_(std::move(place)) {
  for (const std::filesystem::path& path : files) {
    const model::TensorFile file = model::read_safetensors(path);
    for (const auto& [name, values] : file.tensors) {
      const auto description = file.metadata.find(name);
      slices_[name].push_back(description == file.metadata.end() ? Slice{values, values.sizes().vec()}
                                                                 : parse_slice(values, description->second));
    }
  }
}

std::optional<std::vector<int64_t>> StoredGroup::shape_of(const std::string& name) const {
  const auto found = slices_.find(name);
  return found == slices_.end() || found->second.empty() ? std::nullopt : std::optional(found->second.front().shape);
}

void StoredGroup::copy_to(const std::string& name, const Slice& slice) {
  std::vector<Slice> stored = std::move(slices_[name]);
  std::ranges::sort(stored, {}, &Slice::offset);
  const int64_t end = slice.offset + slice.values.numel();
  int64_t next = slice.offset;
  for (const Slice& part : stored) {
    const int64_t count = std::min(end, part.offset + part.values.numel()) - next;
    if (part.shape != slice.shape || part.offset > next || count <= 0) continue;
    slice.values.view(-1)
        .narrow(0, next - slice.offset, count)
        .copy_(part.values.view(-1).narrow(0, next - part.offset, count));
    next += count;
  }
  note_work();
  if (next == end) return;
  throw InputError(fmt::format("{} has no tensor {} of shape [{}]: the model or the data changed since it was saved",
                               place_, name, fmt::join(slice.shape, ", ")));
}

at::Tensor StoredGroup::take(const std::string& name, const std::vector<int64_t>& shape) {
  const Slice whole{.values = at::empty(shape, at::kFloat), .shape = shape};
  copy_to(name, whole);
  return whole.values;
}

}  // namespace sla2::checkpoint
