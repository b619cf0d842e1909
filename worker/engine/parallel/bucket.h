#pragma once

#include <ATen/core/Tensor.h>

#include <functional>
#include <string>
#include <vector>

#include "worker/engine/parallel/communicator.h"

namespace sla2::parallel {

/// What is split among the ranks: nothing, the float32 weights that the optimizer updates, or all weights and
/// gradients.
enum class Sharding { kNone, kOptimizer, kFull };

struct Parameter {
  std::string name;
  std::vector<int64_t> shape;
  /// The type that it computes in.
  at::ScalarType type = at::kFloat;
  /// The step of the model that uses it. Steps run in this order, from 0.
  int64_t part = 0;
  bool trained = true;
};

/// The run of a trained parameter's elements that this rank updates.
struct Piece {
  Parameter parameter;
  int64_t offset;
  /// Flat and float32. Its grad() receives the sum over the ranks.
  at::Tensor values;
};

/// Where parameters live, and where their first values come from.
struct Placement {
  Communicator& ranks;
  Sharding sharding;
  at::Device device;
  /// Gives a parameter whole. It is not asked for those of which this rank owns nothing.
  std::function<at::Tensor(const std::string& name)> load;
};

/// Parameters of one part and type, all trained or all frozen, laid end to end so that one collective moves them all.
class Bucket {
 public:
  Bucket(std::vector<Parameter> parameters, const Placement& placement);

  const std::vector<Parameter>& parameters() const { return parameters_; }
  /// The tensors to compute with, in the same order. They hold values only between finish_gather() and release().
  const std::vector<at::Tensor>& tensors() const { return tensors_; }
  std::vector<Piece> pieces() const;

  /// Brings the tensors up to date with the ranks' pieces, unless they are.
  void start_gather();
  void finish_gather();
  /// With full sharding, frees the tensors' memory.
  void release();
  /// To be called once the pieces have been written to.
  void invalidate();

  void zero_gradient();
  /// Moves the gradients that a backward pass has left on the tensors into this rank's float32 sum.
  void collect_gradients();
  /// Adds all ranks' sums to the pieces' gradients. Without sharding, that may be done once after zero_gradient().
  void start_reduce();
  void finish_reduce();

 private:
  /// The part of parameter `index` that this rank owns: where it starts in the parameter, and its place in owned_.
  struct Overlap {
    int64_t offset;
    int64_t start;
    int64_t count;
  };
  Overlap overlap(size_t index) const;
  const at::Tensor& local_sum();

  std::vector<Parameter> parameters_;
  Communicator* ranks_;
  bool trained_;
  bool sharded_;
  bool transient_;
  std::vector<int64_t> starts_;
  std::vector<at::Tensor> tensors_;

  at::Tensor whole_;
  /// This rank's share, or all without sharding. It is whole_ itself where that has the right type.
  at::Tensor owned_;
  bool current_ = false;
  Wait gathering_;

  at::Tensor gradient_;
  /// With sharding, the sum over this rank's samples, which exists until it is reduced.
  at::Tensor local_sum_;
  Wait reducing_;
};

}  // namespace sla2::parallel
