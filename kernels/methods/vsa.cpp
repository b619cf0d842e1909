#include <ATen/ATen.h>

#include "kernels/branches.h"
#include "kernels/checks.h"
#include "kernels/methods/methods.h"

namespace sla2::kernels {
namespace {

using at::Tensor;

constexpr int64_t kSide = kCubeSide;
static_assert(kSide * kSide * kSide == kKeyBlock && kQueryBlock == 2 * kKeyBlock);

/// The way between tokens, [..., tokens, channels], and cubes, [..., cubes, 64, channels], which are padded with zeros.
class Cubes {
 public:
  explicit Cubes(const Sides& grid)
      : grid_(grid), counts_{cubes_along(grid[0]), cubes_along(grid[1]), cubes_along(grid[2])} {}

  Tensor of(const Tensor& x) const {
    const auto padding = [&](size_t axis) { return counts_[axis] * kSide - grid_[axis]; };
    return at::constant_pad_nd(x.unflatten(2, grid_), {0, 0, 0, padding(2), 0, padding(1), 0, padding(0)})
        .reshape({-1, counts_[0], kSide, counts_[1], kSide, counts_[2], kSide, x.size(3)})
        .permute({0, 1, 3, 5, 2, 4, 6, 7})
        .reshape({x.size(0), x.size(1), -1, kKeyBlock, x.size(3)});
  }

  Tensor tokens_of(const Tensor& x) const {
    Tensor padded = x.reshape({-1, counts_[0], counts_[1], counts_[2], kSide, kSide, kSide, x.size(4)})
                        .permute({0, 1, 4, 2, 5, 3, 6, 7})
                        .reshape({x.size(0), x.size(1), counts_[0] * kSide, counts_[1] * kSide, -1, x.size(4)});
    for (int64_t axis = 0; axis < 3; ++axis) padded = padded.narrow(2 + axis, 0, grid_[axis]);
    return padded.flatten(2, 4);
  }

 private:
  Sides grid_;
  Sides counts_;
};

/// Attention of each cube over its `kept` ones. A query block of the kernel is two cubes, so it runs once for each.
SparseOutput attend_to_cubes(const Tensor& q, const Tensor& k, const Tensor& v, const Tensor& kept) {
  const int64_t cubes = kept.size(2);
  const at::TensorOptions indices = kept.options();
  const auto with_lists_of = [&](int64_t half) {
    const Tensor rows = (at::arange(0, cubes, 2, indices) + half).clamp_max(cubes - 1);
    const SparseOutput out = sparse_branch(q.flatten(2, 3), k.flatten(2, 3), v.flatten(2, 3),
                                           whole_routing(kept.index_select(2, rows).to(at::kInt)), Quantization::kNone);
    return SparseOutput{out.values.unflatten(2, {cubes, -1}), out.log_sum_exp.unflatten(2, {cubes, -1})};
  };
  const SparseOutput even = with_lists_of(0);
  const SparseOutput odd = with_lists_of(1);
  const Tensor is_odd = at::arange(cubes, indices).remainder(2).eq(1).unsqueeze(1);
  return {at::where(is_odd.unsqueeze(2), odd.values, even.values),
          at::where(is_odd, odd.log_sum_exp, even.log_sum_exp)};
}

/// [batch, heads, cubes, ...] to [batch, heads, cubes, kept cubes, ...].
Tensor of_kept(const Tensor& x, const Tensor& kept) {
  return x.gather(2, kept.flatten(2).unsqueeze(3).expand({-1, -1, -1, x.size(3)})).unflatten(2, {kept.size(2), -1});
}

}  // namespace

Tensor vsa_attention(const Tensor& q, const Tensor& k, const Tensor& v, const Tensor& gate, const Tensor& gate_bias,
                     const Sides& grid, double sparsity) {
  const c10::impl::ExcludeDispatchKeyGuard no_autocast(c10::autocast_dispatch_keyset);
  check_inputs(q, k, v);
  check_grid(grid, q);
  check_sparsity(sparsity);
  check_parameter("gate", gate, q, "[heads, dim, dim]", {q.sym_size(1), q.sym_size(3), q.sym_size(3)});
  check_parameter("gate_bias", gate_bias, q, "[heads, dim]", {q.sym_size(1), q.sym_size(3)});

  const Cubes cubes(grid);
  const double scale = 1 / std::sqrt(static_cast<double>(q.size(3)));
  const Tensor is_real = cubes.of(at::ones({1, 1, q.size(2), 1}, q.options().dtype(at::kBool)));
  const Tensor sizes = is_real.sum(3, false, at::kFloat);
  const auto mean_of = [&](const Tensor& x) { return x.sum(3, false, at::kFloat) / sizes; };
  const Tensor queries = cubes.of(q);
  const Tensor keys = cubes.of(k);
  const Tensor values = cubes.of(v);
  const Tensor key_means = mean_of(keys);
  const Tensor scores = mean_of(queries).matmul(key_means.mT()) * scale;
  const Tensor coarse = scores.softmax(3).matmul(mean_of(values)).unsqueeze(3).expand_as(values);
  const Tensor kept = top_blocks(scores, kept_blocks(scores.size(3), sparsity));

  Tensor fine;
  if (is_real.numel() == q.size(2)) {
    fine = attend_to_cubes(queries, keys, values, kept).values;
  } else {
    // The kernel cannot leave keys out of a block, so the padding's weight is taken out afterwards. As a copy of its
    // cube's mean key it weighs no more than an average real one, which keeps that subtraction accurate.
    const Tensor fillers = key_means.to(k.scalar_type());
    const Tensor filled = at::where(is_real, keys, fillers.unsqueeze(3));
    const SparseOutput padded = attend_to_cubes(queries, filled, values, kept);
    const Tensor smoothed = fillers - filled.flatten(2, 3).mean(2, true, at::kFloat);
    const Tensor log_weights = queries.to(at::kFloat).matmul(of_kept(smoothed * scale, kept).mT());
    const Tensor padding = of_kept((kKeyBlock - sizes).expand({q.size(0), q.size(1), -1, -1}), kept);
    fine = padded.values / (1 - (log_weights - padded.log_sum_exp.unsqueeze(4)).exp().matmul(padding));
  }
  const Tensor gates = v.to(at::kFloat).matmul(gate.to(at::kFloat).mT()) + gate_bias.unsqueeze(1);
  return at::addcmul(cubes.tokens_of(fine), gates, cubes.tokens_of(coarse)).to(q.scalar_type());
}

}  // namespace sla2::kernels
