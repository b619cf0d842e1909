#pragma once

#include <ATen/ATen.h>

namespace sla2::model {

/// Attention of many queries to few keys. All are [batch, heads, tokens, head_dim], and `bias` is [1, 1, 1, keys].
at::Tensor cross_attention(const at::Tensor& q, const at::Tensor& k, const at::Tensor& v, const at::Tensor& bias);

/// Into how many runs a GPU cuts each sample's queries, where `heads` counts those of all samples.
int64_t query_runs(int64_t heads, int64_t queries);

/// The same attention, with each of `runs` runs of queries as a sample of its own.
at::Tensor attend_in_runs(const at::Tensor& q, const at::Tensor& k, const at::Tensor& v, const at::Tensor& bias,
                          int64_t runs);

}  // namespace sla2::model
