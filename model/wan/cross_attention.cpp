// With a bias, PyTorch takes its memory-efficient kernel, whose deterministic backward pass has one thread block for
// each head of each sample. So a GPU is given more samples.
//
// FlashAttention would need all 512 rows of padded text in place of the bias. Its deterministic backward pass is split
// by keys alone, and keeps a float32 copy of the queries' gradient for each split.

#include "model/wan/cross_attention.h"

#include <algorithm>

namespace sla2::model {
namespace {

// About two for each multiprocessor of a large GPU. More would add copies of the keys and values.
constexpr int64_t kThreadBlocks = 256;
// The kernel takes up to this many queries at a time.
constexpr int64_t kShortestRun = 128;

int64_t divide_up(int64_t count, int64_t size) { return (count + size - 1) / size; }

}  // namespace

at::Tensor cross_attention(const at::Tensor& q, const at::Tensor& k, const at::Tensor& v, const at::Tensor& bias) {
  return attend_in_runs(q, k, v, bias, q.is_cuda() ? query_runs(q.size(0) * q.size(1), q.size(2)) : 1);
}

int64_t query_runs(int64_t heads, int64_t queries) {
  const int64_t most = std::max<int64_t>(queries / kShortestRun, 1);
  const int64_t wanted = std::min(divide_up(kThreadBlocks, std::max<int64_t>(heads, 1)), most);
  // Equal runs need no padding, which copies the queries.
  for (int64_t runs = wanted; runs <= std::min(2 * wanted, most); ++runs) {
    if (queries % runs == 0) return runs;
  }
  return wanted;
}

at::Tensor attend_in_runs(const at::Tensor& q, const at::Tensor& k, const at::Tensor& v, const at::Tensor& bias,
                          int64_t runs) {
  if (runs == 1) return at::scaled_dot_product_attention(q, k, v, bias);
  const int64_t batch = q.size(0);
  const int64_t queries = q.size(2);
  const int64_t length = divide_up(queries, runs);
  const int64_t padding = runs * length - queries;

  // In memory, tokens come before heads, and so equal runs are a view.
  at::Tensor by_token = q.transpose(1, 2);
  if (padding > 0) by_token = at::constant_pad_nd(by_token, {0, 0, 0, 0, 0, padding});
  const auto as_samples = [](const at::Tensor& x) { return x.flatten(0, 1).transpose(1, 2); };
  const auto for_each_run = [&](const at::Tensor& x) {
    return as_samples(x.transpose(1, 2).unsqueeze(1).expand({-1, runs, -1, -1, -1}).contiguous());
  };
  const at::Tensor attended = at::scaled_dot_product_attention(as_samples(by_token.unflatten(1, {runs, length})),
                                                               for_each_run(k), for_each_run(v), bias);

  by_token = attended.transpose(1, 2).unflatten(0, {batch, runs}).flatten(1, 2);
  return (padding > 0 ? by_token.narrow(1, 0, queries) : by_token).transpose(1, 2);
}

}  // namespace sla2::model
