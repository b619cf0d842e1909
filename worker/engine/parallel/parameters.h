#pragma once

#include <map>
#include <string>
#include <vector>

#include "worker/engine/parallel/bucket.h"

namespace sla2::parallel {

/// A model's parameters, replicated or sharded over the ranks, which all make the same calls. Each part's weights are
/// gathered while the part before it computes, and its gradients are reduced while the next one does.
class Parameters {
 public:
  Parameters(const std::vector<Parameter>& parameters, const Placement& placement);

  /// The tensors to compute with. Those that are sharded, packed or offloaded hold values only within their part's
  /// turn.
  std::map<std::string, at::Tensor> tensors() const;
  /// What this rank updates. Together the shards' pieces cover each trained parameter once.
  std::vector<Piece> pieces() const;

  /// Calls `compute` for each part, from the first.
  void forward(const std::function<void(int64_t part)>& compute);
  /// Calls `compute` for each part, from the last, and takes the gradients that it leaves. They reach the pieces by the
  /// end of the step's `last` pass, and only with full sharding do earlier passes communicate.
  void backward(bool last, const std::function<void(int64_t part)>& compute);
  /// Waits for the gradients of the last pass.
  void finish_gradients() { for_all(&Bucket::finish_reduce); }
  void zero_gradients() { for_all(&Bucket::zero_gradient); }

  /// To be called once the pieces have been written to.
  void invalidate() { for_all(&Bucket::invalidate); }

 private:
  using Action = std::function<void(Bucket&)>;
  /// Does nothing for a part that is not there.
  void for_part(int64_t part, const Action& action);
  void for_all(const Action& action);
  void begin_turn(int64_t part, int64_t next);

  Sharding sharding_;
  std::vector<std::vector<Bucket>> parts_;
};

}  // namespace sla2::parallel
