#pragma once

#include <ATen/core/Tensor.h>

#include <functional>

#include "worker/engine/parallel/communicator.h"

// Sequence parallelism: each rank of a group has a run of a sample's tokens, and attends for a run of its heads.
namespace sla2::parallel {

struct Share {
  int64_t first;
  int64_t count;
};

/// A rank's run of `total` things. Runs differ by one at most, and may be empty.
Share share_of(int64_t total, int rank, int ranks);

using HeadAttention = std::function<at::Tensor(const at::Tensor& q, const at::Tensor& k, const at::Tensor& v)>;

/// Attention over all `tokens`. `q`, `k`, `v` and the result are [batch, heads, this rank's tokens, dim]; `attend` gets
/// [batch, this rank's heads, tokens, dim], unless those are none. The backward pass is a collective too.
at::Tensor attend_across(Communicator& group, int64_t tokens, const at::Tensor& q, const at::Tensor& k,
                         const at::Tensor& v, const HeadAttention& attend);

}  // namespace sla2::parallel
