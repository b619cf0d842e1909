#include "worker/engine/parallel/sequence.h"

#include <ATen/ATen.h>
#include <torch/csrc/autograd/custom_function.h>

namespace sla2::parallel {
namespace {

using torch::autograd::AutogradContext;
using torch::autograd::variable_list;

// Moves [heads, tokens, channels] between its two divisions among the ranks.
struct Exchange : torch::CustomClassHolder {
  Exchange(Communicator& ranks, int64_t all_heads, int64_t all_tokens)
      : group(ranks), heads(all_heads), tokens(all_tokens) {}

  // From all heads of this rank's tokens to all tokens of its heads.
  at::Tensor to_heads(const at::Tensor& x) const {
    const int64_t channels = x.size(2);
    const std::vector<int64_t> counts = of_own_heads(channels);
    const at::Tensor received = at::empty({own(heads) * tokens * channels}, x.options());
    group.start_all_to_all(received, counts, x.contiguous().flatten(), of_own_tokens(channels))();
    std::vector<at::Tensor> runs = received.split_with_sizes(counts);
    for (int rank = 0; rank < group.size(); ++rank)
      runs[rank] = runs[rank].view({own(heads), of(tokens, rank), channels});
    return at::cat(runs, 1);
  }

  at::Tensor to_tokens(const at::Tensor& x) const {
    const int64_t channels = x.size(2);
    const std::vector<int64_t> counts = of_own_heads(channels);
    const at::Tensor sent = at::empty({x.numel()}, x.options());
    const std::vector<at::Tensor> runs = sent.split_with_sizes(counts);
    for (int rank = 0; rank < group.size(); ++rank) {
      const auto [first, count] = share_of(tokens, rank, group.size());
      runs[rank].view({own(heads), count, channels}).copy_(x.narrow(1, first, count));
    }
    at::Tensor received = at::empty({heads, own(tokens), channels}, x.options());
    group.start_all_to_all(received.flatten(), of_own_tokens(channels), sent, counts)();
    return received;
  }

  int64_t of(int64_t total, int rank) const { return share_of(total, rank, group.size()).count; }
  int64_t own(int64_t total) const { return of(total, group.rank()); }
  std::vector<int64_t> of_own_heads(int64_t channels) const { return scaled_shares(tokens, own(heads) * channels); }
  std::vector<int64_t> of_own_tokens(int64_t channels) const { return scaled_shares(heads, own(tokens) * channels); }

  std::vector<int64_t> scaled_shares(int64_t total, int64_t factor) const {
    std::vector<int64_t> counts(group.size());
    for (int rank = 0; rank < group.size(); ++rank) counts[rank] = of(total, rank) * factor;
    return counts;
  }

  Communicator& group;
  int64_t heads;
  int64_t tokens;
};

// Each direction is the other's gradient.
struct AllToAll : torch::autograd::Function<AllToAll> {
  static at::Tensor forward(AutogradContext* context, const at::Tensor& x, const c10::intrusive_ptr<Exchange>& exchange,
                            bool to_heads) {
    context->saved_data["exchange"] = c10::IValue::make_capsule(exchange);
    context->saved_data["to_heads"] = to_heads;
    return to_heads ? exchange->to_heads(x) : exchange->to_tokens(x);
  }

  static variable_list backward(AutogradContext* context, const variable_list& gradients) {
    const auto exchange = c10::static_intrusive_pointer_cast<Exchange>(context->saved_data["exchange"].toCapsule());
    const at::Tensor& gradient = gradients[0];
    return {context->saved_data["to_heads"].toBool() ? exchange->to_tokens(gradient) : exchange->to_heads(gradient),
            {},
            {}};
  }
};

}  // namespace

Share share_of(int64_t total, int rank, int ranks) {
  const int64_t longer = total % ranks;
  return {.first = rank * (total / ranks) + std::min<int64_t>(rank, longer),
          .count = total / ranks + (rank < longer ? 1 : 0)};
}

at::Tensor attend_across(Communicator& group, int64_t tokens, const at::Tensor& q, const at::Tensor& k,
                         const at::Tensor& v, const HeadAttention& attend) {
  const auto exchange = c10::make_intrusive<Exchange>(group, q.size(1), tokens);
  const int64_t batch = q.size(0);
  const int64_t dim = q.size(3);
  const auto batch_last = [](const at::Tensor& x) { return x.permute({1, 2, 0, 3}).flatten(2); };
  const auto batch_first = [&](const at::Tensor& x) { return x.unflatten(2, {batch, dim}).permute({2, 0, 1, 3}); };

  // One exchange for all three, so that autograd cannot take them in another order on another rank.
  const std::vector<at::Tensor> own =
      AllToAll::apply(at::cat({batch_last(q), batch_last(k), batch_last(v)}, 2), exchange, true).split(batch * dim, 2);
  // A rank without heads must still be on the way back to its q, k and v.
  const at::Tensor attended =
      own[0].size(0) == 0 ? own[0] : batch_last(attend(batch_first(own[0]), batch_first(own[1]), batch_first(own[2])));
  return batch_first(AllToAll::apply(attended, exchange, false));
}

}  // namespace sla2::parallel
