#pragma once

#include <ATen/ATen.h>

#include <filesystem>
#include <functional>
#include <map>
#include <string>

#include "model/files/weight_index.h"

namespace sla2::model {

using NamedTensors = std::map<std::string, at::Tensor>;
/// Makes a tensor when it is asked for by name.
using TensorSource = std::function<at::Tensor(const std::string& name)>;

struct TensorFile {
  NamedTensors tensors;
  std::map<std::string, std::string> metadata;
};

/// See read_safetensors().
at::Tensor map_tensor(const IndexedTensor& stored);

/// Maps the file: a tensor's bytes are read when they are used, and leave memory with the tensor. Writing to a tensor
/// never reaches the file. Tensors are aligned to their element alone, so clone those that are computed with for long.
/// Throws InputError, naming the file and the cause, if it is missing or damaged.
TensorFile read_safetensors(const std::filesystem::path& path);

/// Maps a file from torch.save in the same way. Only tensors and containers are accepted, and nothing in it is run.
/// A tensor's name is the keys and indices that lead to it, joined by dots; a bare tensor's is empty.
NamedTensors read_pth(const std::filesystem::path& path);

/// Writes durably, one tensor at a time, from any device and with any strides. Equal contents give equal bytes.
/// With a `source`, the file's tensors give only shapes and types, and may be on the meta device.
void write_safetensors(const std::filesystem::path& path, const TensorFile& file, const TensorSource& source = {});

}  // namespace sla2::model
