#include "worker/engine/parallel/mesh.h"

#include <ATen/ATen.h>

namespace sla2::parallel {
namespace {

// Rank r gives r + 1 everywhere.
void try_collectives(Communicator& group, at::Device device, int64_t share) {
  const int64_t size = group.size();
  const at::Tensor ranks = at::arange(1, size + 1, at::device(device).dtype(at::kFloat));
  const at::Tensor own = ranks[group.rank()].expand({size * share}).contiguous();
  const at::Tensor each = ranks.view({-1, 1}).expand({size, share}).flatten();
  const auto expect = [&](const char* name, const at::Tensor& got, const at::Tensor& expected) {
    TORCH_CHECK(got.eq(expected).all().item<bool>(), "a trial ", name, " among ", size,
                " GPUs gave wrong numbers; `sla2 selftest` and NCCL_DEBUG=INFO may show why");
  };

  const at::Tensor whole = own.clone();
  const at::Tensor part = at::empty({share}, own.options());
  group.all_reduce(whole);
  expect("all-reduce", whole, ranks.sum());
  group.broadcast(whole.copy_(own));
  expect("broadcast", whole, ranks[0]);
  group.start_all_gather(whole, own.narrow(0, 0, share))();
  expect("all-gather", whole, each);
  group.start_reduce_scatter(part, own)();
  expect("reduce-scatter", part, ranks.sum());
  group.start_all_to_all(whole.zero_(), std::vector(size, share), own, std::vector(size, share))();
  expect("all-to-all", whole, each);
}

}  // namespace

Mesh::Mesh(Communicator& ranks, int sequence_ranks, int shard_ranks, at::Device device)
    : all(ranks),
      sequence(ranks.split(sequence_ranks)),
      shards(ranks.split(shard_ranks)),
      replicas(ranks.split(ranks.size() / shard_ranks, /*stride=*/shard_ranks)) {
  if (!device.is_cuda()) return;
  std::vector<Communicator*> tried;
  for (Communicator* group : {&sequence, &shards, &replicas}) {
    if (group->size() == 1 || std::ranges::count(tried, group) > 0) continue;
    tried.push_back(group);
    // NCCL connects for an algorithm at its first use, and takes other ones for small and large tensors.
    for (const int64_t numbers : {1U << 8U, 1U << 20U}) try_collectives(*group, device, numbers / group->size() + 1);
  }
}

}  // namespace sla2::parallel
