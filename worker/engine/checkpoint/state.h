#pragma once

#include <filesystem>
#include <map>
#include <optional>
#include <string>
#include <vector>

#include "model/files/safetensors.h"

namespace sla2::checkpoint {

/// A run of a tensor's elements, which may be all of them.
struct Slice {
  /// Contiguous and float32, in any shape.
  at::Tensor values;
  /// Of the whole tensor.
  std::vector<int64_t> shape;
  int64_t offset = 0;
};

using Group = std::map<std::string, Slice>;
/// What a rank holds of a task's state: named groups of tensors, such as "weights" and "optimizer".
using State = std::map<std::string, Group>;

/// Shares the tensors.
Group whole_tensors(const model::NamedTensors& tensors);

void write_group(const std::filesystem::path& path, const Group& group);

/// A group as any number of ranks wrote it, mapped. Each tensor can be read once, and then leaves memory.
class StoredGroup {
 public:
  /// `place` names the checkpoint in messages.
  StoredGroup(const std::vector<std::filesystem::path>& files, std::string place);

  /// Empty if the group has no such tensor, or has given it out.
  std::optional<std::vector<int64_t>> shape_of(const std::string& name) const;
  /// Fills the slice. Throws InputError if the group has no such tensor.
  void copy_to(const std::string& name, const Slice& slice);
  /// The whole tensor, likewise.
  at::Tensor take(const std::string& name, const std::vector<int64_t>& shape);

 private:
  std::string place_;
  std::map<std::string, std::vector<Slice>> slices_;
};

}  // namespace sla2::checkpoint
