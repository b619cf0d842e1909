// Each query has its own key blocks here, which the block-sparse kernels cannot serve. So this goes a key block at a
// time, over the queries that chose it.

#include <ATen/ATen.h>
#include <c10/core/GradMode.h>

#include <limits>

#include "kernels/checks.h"
#include "kernels/methods/methods.h"

namespace sla2::kernels {
namespace {

using at::Tensor;

constexpr double kInfinity = std::numeric_limits<double>::infinity();

struct Blocks {
  Tensor of_token;  ///< int64 [tokens]
  Tensor order;     ///< int64 [tokens]: the tokens, block by block
  std::vector<int64_t> sizes;
};

/// bool [blocks, tokens]: each query's own block, and then the head's best pairs for as long as the budget lasts.
Tensor choose(const Tensor& q, const std::vector<Tensor>& keys, const Blocks& blocks, double sparsity) {
  const c10::NoGradGuard no_gradient;
  const int64_t tokens = q.size(0);
  std::vector<Tensor> means;
  means.reserve(keys.size());
  for (const Tensor& block : keys) means.push_back(block.mean(0));
  const Tensor scores = at::stack(means).mm(q.t()).scatter_(0, blocks.of_token.unsqueeze(0), kInfinity);
  const Tensor ranked = scores.flatten().argsort(/*stable=*/true, 0, /*descending=*/true);
  const Tensor costs = at::tensor(blocks.sizes, at::kLong).to(q.device()).index_select(0, ranked.floor_divide(tokens));
  const Tensor within = costs.cumsum(0) <= tokens * tokens * kept_basis_points(sparsity) / kBasisPoints;
  within.narrow(0, 0, tokens).fill_(true);
  return at::empty_like(within).index_copy_(0, ranked, within).view_as(scores);
}

/// All are float32 [tokens, dim].
Tensor attend_in_head(const Tensor& q, const Tensor& k, const Tensor& v, const Blocks& blocks, double sparsity) {
  const Tensor smoothed = (k - k.mean(0)) / std::sqrt(static_cast<double>(q.size(1)));
  const std::vector<Tensor> keys = smoothed.index_select(0, blocks.order).split_with_sizes(blocks.sizes);
  const std::vector<Tensor> values = v.index_select(0, blocks.order).split_with_sizes(blocks.sizes);
  const Tensor chosen = choose(q, keys, blocks, sparsity);
  const Tensor askers = chosen.nonzero().select(1, 1);
  const Tensor counts = chosen.sum(1).cpu();
  const std::vector<Tensor> queries =
      q.index_select(0, askers).split_with_sizes({counts.const_data_ptr<int64_t>(), keys.size()});

  std::vector<Tensor> tops;
  std::vector<Tensor> totals;
  std::vector<Tensor> sums;
  for (size_t block = 0; block < keys.size(); ++block) {
    const Tensor scores = queries[block].mm(keys[block].t());
    tops.push_back(scores.detach().amax(1, true));
    const Tensor weights = (scores - tops.back()).exp();
    totals.push_back(weights.sum(1, true));
    sums.push_back(weights.mm(values[block]));
  }
  const Tensor top = at::cat(tops);
  const Tensor highest = at::full(chosen.sizes(), -kInfinity, q.options()).index_put_({chosen}, top.squeeze(1)).amax(0);
  const Tensor gains = (top - highest.index_select(0, askers).unsqueeze(1)).exp();
  const auto by_query = [&](const std::vector<Tensor>& parts) {
    return at::zeros({q.size(0), parts.front().size(1)}, q.options()).index_add(0, askers, at::cat(parts) * gains);
  };
  return by_query(sums) / by_query(totals);
}

}  // namespace

Tensor vmoba_attention(const Tensor& q, const Tensor& k, const Tensor& v, const Sides& grid, int64_t layer,
                       double sparsity) {
  const c10::impl::ExcludeDispatchKeyGuard no_autocast(c10::autocast_dispatch_keyset);
  check_inputs(q, k, v);
  check_grid(grid, q);
  check_sparsity(sparsity);
  TORCH_CHECK_VALUE(layer >= 0, "sla2.vmoba: layers count from 0, but this is ", layer);
  if (q.numel() == 0) return v.clone();

  const Tensor of_token = at::tensor(vmoba_blocks(grid, layer), at::kLong).to(q.device());
  const Blocks blocks{of_token, of_token.argsort(/*stable=*/true, 0), vmoba_block_sizes(grid, layer)};
  const auto heads_of = [](const Tensor& x) { return x.to(at::kFloat).flatten(0, 1).unbind(); };
  const std::vector<Tensor> keys = heads_of(k);
  const std::vector<Tensor> values = heads_of(v);
  std::vector<Tensor> heads = heads_of(q);
  for (size_t i = 0; i < heads.size(); ++i) heads[i] = attend_in_head(heads[i], keys[i], values[i], blocks, sparsity);
  return at::stack(heads).view_as(q).to(q.scalar_type());
}

}  // namespace sla2::kernels
