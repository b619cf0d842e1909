#pragma once

#include <ATen/ATen.h>

#include <string>

#include "model/files/safetensors.h"
#include "model/files/weight_index.h"

namespace sla2::model {

/// A weight as a file holds it.
struct ScaledTensor {
  at::Tensor values;
  /// With FP8 values, it may be a float32 factor for all of them, or one for each row.
  at::Tensor scale;

  /// The values in their own type or, from FP8, scaled and in float32. It may share their memory.
  at::Tensor widened() const;
};

/// The mapped tensors of an index.
class Weights {
 public:
  explicit Weights(WeightIndex index);

  const WeightIndex& index() const { return index_; }
  const std::string& place() const { return index_.place(); }

  ScaledTensor stored(const std::string& name) const;
  at::Tensor value(const std::string& name) const { return stored(name).widened(); }
  /// Some rows of a matrix, likewise.
  at::Tensor rows(const std::string& name, const at::Tensor& indices) const;
  /// The value for the last time: its part of the file leaves memory with the result.
  at::Tensor take(const std::string& name);
  /// Keeps only these tensors, in their stored types, and from now on gives them on `device`. Those beyond
  /// `most_bytes` stay in their files, and are copied for each use.
  void keep(const NamedShapes& shapes, at::Device device, size_t most_bytes);

 private:
  WeightIndex index_;
  at::Device device_ = at::kCPU;
  /// Both by the index's stored names.
  NamedTensors tensors_;
  NamedTensors scales_;
};

}  // namespace sla2::model
