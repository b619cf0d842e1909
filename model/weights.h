#pragma once

#include <ATen/ATen.h>

#include <functional>
#include <string>
#include <vector>

#include "model/dit_config.h"
#include "model/layout.h"
#include "model/safetensors.h"

namespace sla2::model {

/// The mapped tensors of one part of a model, whatever its layout, number of files and number format.
/// They are asked for by the names of diffusers and transformers. Every fault is an InputError.
class Weights {
 public:
  using OriginalName = std::function<std::string(const std::string&)>;

  /// If some tensors' names start with one of `prefixes`, only those are read, without it.
  Weights(const PartFiles& files, OriginalName original_name, const std::vector<std::string>& prefixes);

  /// The folder or file, for messages.
  const std::string& place() const { return place_; }
  /// As the files name them, without the scales and markers of FP8.
  const NamedTensors& stored() const { return tensors_; }
  const std::map<std::string, std::string>& metadata() const { return metadata_; }

  bool contains(const std::string& name) const;
  /// One size of a tensor.
  int64_t size(const std::string& name, int64_t axis) const;
  /// Checks that each of these is there, in its shape and in floating point. Returns the stored names of all others.
  std::vector<std::string> check(const NamedShapes& shapes) const;

  /// The tensor in its stored type or, from FP8, with its scale applied in float32. It may share the mapping.
  at::Tensor value(const std::string& name) const;
  /// Some rows of a matrix, likewise.
  at::Tensor rows(const std::string& name, const at::Tensor& indices) const;
  /// The value for the last time: its part of the file leaves memory with the result.
  at::Tensor take(const std::string& name);
  /// Keeps only these tensors, on `device` and in their stored types.
  void keep(const NamedShapes& shapes, at::Device device);

 private:
  NamedTensors::const_iterator find(const std::string& name) const;
  NamedTensors::const_iterator require(const std::string& name) const;
  void add(const std::string& name, const at::Tensor& tensor);

  std::string place_;
  OriginalName original_name_;
  NamedTensors tensors_;
  /// Under the stored name of the weight that each belongs to.
  NamedTensors scales_;
  std::map<std::string, std::string> metadata_;
};

}  // namespace sla2::model
