#include "worker/engine/calibration/sampled_error.h"

#include <ATen/ATen.h>
#include <c10/core/GradMode.h>

#include <cmath>
#include <limits>
#include <utility>

#include "base/activity.h"
#include "kernels/routing.h"

namespace sla2::calibration {
namespace {

using kernels::kKeyBlock;
using kernels::kQueryBlock;

constexpr double kInfinity = std::numeric_limits<double>::infinity();
// In the gradient, an unkept block counts as at most e^3 times the kept mass, or one such block would drown the rest.
constexpr double kLogMassCap = 3;
constexpr double kLinearFloor = 1e-15;
// These count a piece's largest tensor, the outputs per key block. A processor is fastest on small pieces. On a GPU
// each operation costs a launch, so a piece is a whole head at 720p.
constexpr int64_t kProcessorPieceElements = 1U << 23U;
constexpr int64_t kGpuPieceElements = 1U << 28U;
// Pieces wait for one backward pass until they hold this much.
constexpr int64_t kBackwardElements = 1U << 27U;

// One head's keys and values, padded to whole blocks. J counts key blocks.
struct KeyBlocks {
  int64_t tokens;
  at::Tensor keys;         // [J * 64, dim], smoothed and scaled
  at::Tensor values;       // [J, 64, dim]
  at::Tensor states;       // [J, dim * dim]: the linear branch's sums
  at::Tensor normalizers;  // [J, dim]
  at::Tensor mean_values;  // [J, dim]
  at::Tensor lengths;      // [J]
};

// Sampled queries of P query blocks, S from each.
struct QueryPiece {
  at::Tensor features;     // [P, S, dim]
  at::Tensor log_masses;   // [P, S, J]: the log-sum-exp of each key block's scores
  at::Tensor outputs;      // [P * S, J, dim]: attention over each key block alone
  at::Tensor log_guesses;  // [P, S, J]: log_masses as the key blocks' centroids give them
};

KeyBlocks split_keys(const at::Tensor& k, const at::Tensor& v) {
  const int64_t tokens = k.size(0);
  const int64_t dim = k.size(1);
  const auto in_blocks = [&](const at::Tensor& x) {
    return at::constant_pad_nd(x, {0, 0, 0, kernels::key_blocks(tokens) * kKeyBlock - tokens})
        .reshape({-1, kKeyBlock, dim});
  };
  const at::Tensor smooth = k - k.mean(0, true);
  const at::Tensor features = in_blocks(smooth.softmax(-1));
  const at::Tensor values = in_blocks(v);
  return {.tokens = tokens,
          .keys = in_blocks(smooth / std::sqrt(dim)).flatten(0, 1),
          .values = values,
          .states = at::bmm(features.mT(), values).flatten(1),
          .normalizers = features.sum(1),
          .mean_values = kernels::pool_blocks(v, kKeyBlock),
          .lengths = kernels::key_block_lengths(tokens, k.device()).to(k.scalar_type())};
}

QueryPiece attend_per_block(const at::Tensor& queries, const KeyBlocks& keys) {
  at::Tensor scores = at::mm(queries.flatten(0, 1), keys.keys.t());
  const at::Tensor guesses = scores.unflatten(1, {-1, kKeyBlock}).sum(-1) / keys.lengths + keys.lengths.log();
  scores.slice(1, keys.tokens).fill_(-kInfinity);
  scores = scores.unflatten(1, {-1, kKeyBlock});
  const at::Tensor peaks = scores.amax(-1, true);
  const at::Tensor sums = scores.sub_(peaks).exp_().sum(-1, true);
  return {.features = queries.softmax(-1),
          .log_masses = (peaks + sums.log()).view({queries.size(0), queries.size(1), -1}),
          .outputs = at::bmm(scores.div_(sums).transpose(0, 1), keys.values).transpose(0, 1),
          .log_guesses = guesses.view({queries.size(0), queries.size(1), -1})};
}

// [P, S, J] shares of the key blocks, to [P, S, dim].
at::Tensor blend(const at::Tensor& shares, const QueryPiece& piece) {
  return at::bmm(shares.flatten(0, 1).unsqueeze(1), piece.outputs).view_as(piece.features);
}

// A softmax over the key blocks, with each one's mass multiplied by its mask.
struct Shares {
  at::Tensor shares;       // [P, S, J]
  at::Tensor log_sum_exp;  // [P, S, 1]
};

Shares shares_of(const at::Tensor& log_masses, const at::Tensor& mask, bool soft) {
  const at::Tensor per_query = mask.unsqueeze(1);
  if (soft) {
    const at::Tensor masked = log_masses + per_query.clamp_min(1e-30).log().masked_fill(per_query == 0, -kInfinity);
    return {masked.softmax(-1), masked.logsumexp(-1, true)};
  }
  const at::Tensor kept = log_masses.masked_fill(per_query == 0, -kInfinity).logsumexp(-1, true);
  const at::Tensor masses = per_query * (log_masses - kept).clamp_max(kLogMassCap).exp();
  const at::Tensor total = masses.sum(-1, true);
  return {masses / total, kept + total.log()};
}

at::Tensor with_centroids(const Choice& choice, const QueryPiece& piece, const KeyBlocks& keys) {
  const Shares kept = shares_of(piece.log_masses, choice.mask, choice.soft);
  // A row that keeps every block has no tail. Any mask serves for it, as its alpha is 1.
  const at::Tensor has_no_tail = choice.mask.eq(1).all(1, true);
  const Shares rest = shares_of(piece.log_guesses, (1 - choice.mask).masked_fill(has_no_tail, 1), choice.soft);
  const at::Tensor logit = at::addcmul(choice.alpha_logit.view({-1, 1, 1}), choice.alpha_gain.view({-1, 1, 1}),
                                       kept.log_sum_exp - rest.log_sum_exp);
  return at::lerp(rest.shares.matmul(keys.mean_values), blend(kept.shares, piece),
                  logit.sigmoid().masked_fill(has_no_tail.unsqueeze(2), 1));
}

// SLA2's output for one head's choice: mask [P, J] and alpha_logit [P].
at::Tensor masked_attention(const Choice& choice, const QueryPiece& piece, const KeyBlocks& keys) {
  if (choice.alpha_gain.defined()) return with_centroids(choice, piece, keys);
  const at::Tensor sparse = blend(shares_of(piece.log_masses, choice.mask, choice.soft).shares, piece);
  const at::Tensor rest = 1 - choice.mask;
  const at::Tensor states = at::mm(rest, keys.states).unflatten(1, {piece.features.size(2), -1});
  const at::Tensor total = at::bmm(piece.features, at::mm(rest, keys.normalizers).unsqueeze(2));
  const at::Tensor linear =
      at::where(total > 0, at::bmm(piece.features, states) / total.clamp_min(kLinearFloor), sparse);
  return at::lerp(linear, sparse, choice.alpha_logit.sigmoid().view({-1, 1, 1}));
}

// A choice's squared error per head, and its gradients, summed piece by piece.
class ErrorSum {
 public:
  explicit ErrorSum(const Choice& choice)
      : choice_(choice), errors_(at::zeros({choice.mask.size(0)}, choice.mask.options())) {
    for (const auto member : kChosen) {
      if ((choice.*member).defined()) gradients_.*member = at::zeros_like(choice.*member);
    }
  }

  /// The piece's error. Once its backward pass has run, collect() takes the gradients.
  at::Tensor add(int64_t head, int64_t first, const QueryPiece& piece, const KeyBlocks& keys, const at::Tensor& full,
                 const at::Tensor& weights) {
    const auto part = [&](const at::Tensor& x) { return x.detach()[head].narrow(0, first, full.size(0)); };
    // Leaves of their own, so that the piece's tensors are freed as soon as its backward pass ends.
    Choice leaves = choice_;
    for (const auto member : kChosen) {
      at::Tensor& leaf = leaves.*member;
      if (leaf.defined()) leaf = part(leaf).clone().requires_grad_(leaf.requires_grad());
    }
    const at::Tensor error = ((masked_attention(leaves, piece, keys) - full).square() * weights).sum();
    errors_[head].add_(error.detach());
    for (const auto member : kChosen) {
      if ((leaves.*member).requires_grad()) waiting_.emplace_back(leaves.*member, part(gradients_.*member));
    }
    return error;
  }

  void collect() {
    for (const auto& [leaf, gradient] : std::exchange(waiting_, {})) gradient.copy_(leaf.grad());
  }

  /// Has the relative error's value and, through terms that are zero in value, its gradient.
  at::Tensor relative_to(const at::Tensor& energies) const {
    at::Tensor errors = errors_;
    for (const auto member : kChosen) {
      const at::Tensor& x = choice_.*member;
      if (x.defined()) errors = errors + ((x - x.detach()) * (gradients_.*member)).flatten(1).sum(1);
    }
    return (errors / energies.clamp_min(1e-30)).mean();
  }

 private:
  static constexpr std::array kChosen = {&Choice::mask, &Choice::alpha_logit, &Choice::alpha_gain};

  Choice choice_;
  Choice gradients_;
  at::Tensor errors_;
  /// Each leaf, and its place in gradients_.
  std::vector<std::pair<at::Tensor, at::Tensor>> waiting_;
};

}  // namespace

QuerySample sample_queries(int64_t tokens, int64_t most_blocks, int64_t per_block, const training::Key& key) {
  std::vector<int64_t> blocks = key[0].permutation(kernels::query_blocks(tokens));
  blocks.resize(std::min(std::ssize(blocks), most_blocks));
  std::ranges::sort(blocks);
  std::vector<int64_t> queries;
  std::vector<float> weights;
  for (const int64_t block : blocks) {
    const int64_t length = std::min(kQueryBlock, tokens - block * kQueryBlock);
    weights.push_back(static_cast<float>(length) / kQueryBlock);
    for (int64_t run = 0; run < per_block; ++run) {
      const auto within = static_cast<int64_t>(key[1][block][run].uniform() * static_cast<double>(length));
      queries.push_back(block * kQueryBlock + (run * length + within) / per_block);
    }
  }
  return {.blocks = at::tensor(blocks, at::kLong),
          .tokens = at::tensor(queries, at::kLong).view({-1, per_block}),
          .weights = at::tensor(weights, at::kFloat)};
}

std::vector<at::Tensor> sampled_errors(const at::Tensor& q, const at::Tensor& k, const at::Tensor& v,
                                       const QuerySample& sample, const std::vector<Choice>& choices) {
  const c10::AutoGradMode with_gradients(true);
  const at::TensorOptions options = choices.at(0).mask.options();
  const int64_t blocks = sample.blocks.size(0);
  const int64_t per_query = kernels::key_blocks(q.size(1)) * std::max(q.size(2), kKeyBlock);
  const int64_t piece_elements = q.is_cpu() ? kProcessorPieceElements : kGpuPieceElements;
  const int64_t piece_blocks = std::max<int64_t>(1, piece_elements / (per_query * sample.tokens.size(1)));

  const at::Tensor tokens = sample.tokens.to(q.device(), /*non_blocking=*/true);
  const at::Tensor all_weights = sample.weights.to(options, /*non_blocking=*/true);

  std::vector<ErrorSum> sums(choices.begin(), choices.end());
  const at::Tensor energies = at::zeros({q.size(0)}, options);
  std::vector<at::Tensor> waiting;
  int64_t held = 0;
  const auto backward = [&] {
    if (!waiting.empty()) at::stack(std::exchange(waiting, {})).sum().backward();
    for (ErrorSum& sum : sums) sum.collect();
    held = 0;
  };
  for (int64_t head = 0; head < q.size(0); ++head) {
    note_work();
    const KeyBlocks keys = split_keys(k[head].to(options), v[head].to(options));
    const at::Tensor queries = q[head].index({tokens}).to(options);
    for (int64_t first = 0; first < blocks; first += piece_blocks) {
      const QueryPiece piece = attend_per_block(queries.slice(0, first, first + piece_blocks), keys);
      const at::Tensor weights = all_weights.slice(0, first, first + piece_blocks).view({-1, 1, 1});
      const at::Tensor full = blend(piece.log_masses.softmax(-1), piece);
      energies[head].add_((full.square() * weights).sum());
      for (ErrorSum& sum : sums) waiting.push_back(sum.add(head, first, piece, keys, full, weights));
      held += per_query * piece.features.size(0) * piece.features.size(1);
      if (held >= kBackwardElements) backward();
    }
  }
  backward();
  std::vector<at::Tensor> errors;
  errors.reserve(sums.size());
  for (const ErrorSum& sum : sums) errors.push_back(sum.relative_to(energies));
  return errors;
}

}  // namespace sla2::calibration
