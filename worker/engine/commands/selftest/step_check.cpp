#include "worker/engine/commands/selftest/step_check.h"

#include <ATen/ATen.h>
#include <fmt/format.h>

#include "worker/engine/training/objectives/diffusion.h"
#include "worker/engine/training/trainer.h"

namespace sla2::selftest {
namespace {

using training::Parallelism;

/// Heads of 64, which the tuned kernels take.
const model::DitConfig kConfig{.dim = 128, .heads = 2, .layers = 2, .ffn_dim = 128, .text_dim = 16, .freq_dim = 16};
/// Two blocks of queries and three of keys. Two ranks cannot share its 147 tokens equally.
constexpr model::Grid kGrid{3, 7, 7};

struct Outcome {
  std::array<double, 2> losses{};
  /// This rank's share of AdamW's means of the gradients. The weights would tell less: AdamW moves one by the whole
  /// learning rate, whether its gradient is large or mere rounding.
  checkpoint::Group gradients;
};

/// Both steps are on the same clips, so that the second loss shows what the first update did.
Outcome take_two_steps(const Parallelism& parallelism, int batch) {
  const training::Key key(0, training::Purpose::kFinetune);
  const model::SparseSettings sparse{model::top_k_router(kConfig.layers, kConfig.heads, kConfig.head_dim(), kGrid, 0.3),
                                     kernels::native_quantization(parallelism.device)};
  training::Trainee trainee(
      {.base = model::random_weights(kConfig, 0), .sparse = sparse, .learning_rate = 2e-3, .alpha_learning_rate = 0.1},
      parallelism);
  training::DiffusionObjective objective(trainee.network());
  v1::Training settings;
  settings.set_batch(batch);
  const auto clip_at = [&](int64_t position) {
    const training::Key own = key[position % batch];
    const data::Sample sample{.latents = own[0].normal(model::kWan21Latents.shape_of(kGrid)),
                              .text = own[1].normal({4, kConfig.text_dim})};
    return training::add_noise(sample, 0.5, own[2]);
  };
  training::Trainer trainer(trainee, objective, settings, clip_at, {});

  Outcome outcome;
  for (const int step : {1, 2}) {
    const v1::Step taken = trainer.take_step(step).value();
    if (!taken.has_loss()) throw std::runtime_error(fmt::format("step {} gave NaN or infinity", step));
    outcome.losses.at(step - 1) = taken.loss();
  }
  const checkpoint::State state = trainee.state();
  for (const auto& [name, slice] : state.at(training::kOptimizer)) {
    if (!name.ends_with(".mean")) continue;
    outcome.gradients[name] = {slice.values.cpu().flatten().to(at::kDouble), slice.shape, slice.offset};
  }
  return outcome;
}

/// Over all ranks' shares, so that every rank comes to the same verdict.
double gradient_error(const Outcome& sharded, const Outcome& alone, parallel::Communicator& ranks) {
  const at::Tensor squares = at::zeros({2}, at::kDouble);
  for (const auto& [name, share] : sharded.gradients) {
    const at::Tensor expected = alone.gradients.at(name).values.narrow(0, share.offset, share.values.numel());
    squares.add_(at::stack({(share.values - expected).square().sum(), expected.square().sum()}));
  }
  ranks.all_reduce(squares);
  return (squares[0] / squares[1]).sqrt().item<double>();
}

}  // namespace

std::string check_steps(parallel::Communicator& ranks, at::Device device) {
  const at::ScalarType type = device.is_cuda() ? at::kBFloat16 : at::kFloat;
  // Where the ranks divide, as in a large job: with collectives of several groups in flight at once.
  const int sequence = ranks.size() % 2 == 0 ? 2 : 1;
  const int shard_ranks = ranks.size() % 4 == 0 ? ranks.size() / 2 : ranks.size();
  // In the second round, all groups but one have no sample.
  const int batch = ranks.size() / sequence + 1;
  const Outcome sharded = take_two_steps({.ranks = ranks,
                                          .device = device,
                                          .type = type,
                                          .sharding = parallel::Sharding::kFull,
                                          .sequence = sequence,
                                          .recompute = true,
                                          .shard_ranks = shard_ranks},
                                         batch);
  const std::unique_ptr<parallel::Communicator> one_rank = parallel::single_rank();
  const Outcome alone = take_two_steps({.ranks = *one_rank, .device = device, .type = type}, batch);

  const double fall = alone.losses[0] - alone.losses[1];
  if (fall <= 0) throw std::runtime_error(fmt::format("on one rank, the loss rose by {:.1e}", -fall));
  const double of_losses =
      std::max(std::abs(sharded.losses[0] - alone.losses[0]), std::abs(sharded.losses[1] - alone.losses[1])) / fall;
  const double of_gradients = gradient_error(sharded, alone, ranks);
  // Rounding to bfloat16 gives 2e-3 in the emulator. cuBLAS also picks its kernels by the number of tokens.
  const double limit = device.is_cuda() ? 5e-2 : 5e-3;
  std::string detail = fmt::format(
      "the loss fell from {:.4f} to {:.4f}; against one rank, the losses are off by {:.1e} of that fall, and the "
      "gradients by {:.1e} (limit {:.1e})",
      sharded.losses[0], sharded.losses[1], of_losses, of_gradients, limit);
  if (of_losses <= limit && of_gradients <= limit) return detail;
  throw std::runtime_error(detail);
}

}  // namespace sla2::selftest
