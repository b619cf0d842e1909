#pragma once

#include <ATen/core/Tensor.h>

#include <functional>
#include <optional>
#include <string>
#include <vector>

#include "worker/engine/device/host_copy.h"
#include "worker/engine/parallel/mesh.h"

namespace sla2::parallel {

/// What is split among a mesh's shards: nothing, the float32 weights that the optimizer updates, or all weights and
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
  /// Whether it is stored in 8 bits, and widened for its part's turn. Only for a frozen one.
  bool packed = false;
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
  const Mesh& mesh;
  Sharding sharding;
  at::Device device;
  /// Whether frozen parameters are kept on the GPU's host, and fetched for their part's turn.
  bool offload;
  /// Gives a parameter whole. It is not asked for those of which this rank owns nothing.
  std::function<at::Tensor(const std::string& name)> load;
};

/// Parameters that differ only in name and shape, laid end to end so that one collective moves them all.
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
  /// Frees the tensors' memory, if they are stored elsewhere or in another form.
  void release();
  /// To be called once the pieces have been written to.
  void invalidate();

  void zero_gradient();
  /// Moves the gradients that a backward pass has left on the tensors into this rank's float32 sum.
  void collect_gradients();
  /// Starts to add the shards' sums to the pieces' gradients, and after the step's `last` pass the replicas' too.
  void start_reduce(bool last);
  /// Waits for the first of these, which holds memory; and for both.
  void finish_scatter();
  void finish_reduce();

 private:
  /// The part of parameter `index` that this rank owns: where it starts in the parameter, and its place in owned_.
  struct Overlap {
    int64_t offset;
    int64_t start;
    int64_t count;
  };
  Overlap overlap(size_t index) const;
  void load(const Placement& placement);
  Wait start_fetch(const at::Tensor& stored) const;
  const at::Tensor& local_sum();

  std::vector<Parameter> parameters_;
  Communicator* shards_;
  Communicator* replicas_;
  bool trained_;
  bool packed_;
  bool sharded_;
  bool transient_;
  std::vector<int64_t> starts_;
  std::vector<at::Tensor> tensors_;

  at::Tensor whole_;
  /// The numbers of whole_ that this rank owns: a share, or all without sharding.
  int64_t share_ = 0;
  /// They are in one of these. The first is whole_ itself where that is always there, in the right type.
  at::Tensor owned_;
  std::optional<device::HostCopy> offloaded_;
  /// All ranks' packed shares, until they are widened.
  at::Tensor arrived_;
  bool current_ = false;
  Wait gathering_;

  at::Tensor gradient_;
  /// With sharding, the sum over this rank's samples, which exists until it is reduced.
  at::Tensor local_sum_;
  Wait scattering_;
  bool is_last_ = false;
  Wait summing_;
};

}  // namespace sla2::parallel
