#include "worker/engine/commands/selftest/collective_check.h"

#include <ATen/ATen.h>
#include <fmt/format.h>

#include "base/stopwatch.h"
#include "worker/engine/device/gpu.h"

namespace sla2::selftest {
namespace {

constexpr int64_t kRunLength = 1'000;

/// What a rank sends: a run for each rank, of numbers that float32 adds exactly.
at::Tensor numbers_of(int rank, int size) { return at::arange(size * kRunLength, at::kFloat) * (rank + 1) + rank; }

double seconds_to_all_reduce(parallel::Communicator& ranks, const at::Tensor& numbers) {
  double seconds = std::numeric_limits<double>::infinity();
  for (int repeat = 0; repeat < 3; ++repeat) {
    device::synchronize(numbers.device());
    Stopwatch stopwatch;
    ranks.all_reduce(numbers);
    device::synchronize(numbers.device());
    seconds = std::min(seconds, stopwatch.lap());
  }
  return seconds;
}

}  // namespace

std::string check_collectives(parallel::Communicator& ranks, at::Device device, int64_t timed_numbers) {
  const int rank = ranks.rank();
  const int size = ranks.size();
  std::vector<at::Tensor> each;
  each.reserve(size);
  for (int other = 0; other < size; ++other) each.push_back(numbers_of(other, size));
  const at::Tensor all = at::stack(each);
  const auto own_run = [&](const at::Tensor& x) { return x.narrow(-1, rank * kRunLength, kRunLength).flatten(); };
  const auto own = [&] { return each[rank].to(device, at::kFloat, /*non_blocking=*/false, /*copy=*/true); };
  const auto blank = [&](int64_t count) { return at::zeros({count}, at::TensorOptions(device)); };
  const auto require = [](const char* name, const at::Tensor& actual, const at::Tensor& expected) {
    if (!actual.cpu().equal(expected)) throw std::runtime_error(fmt::format("{} gave wrong numbers", name));
  };

  const at::Tensor summed = own();
  ranks.all_reduce(summed);
  require("all-reduce", summed, all.sum(0));
  const at::Tensor copied = own();
  ranks.broadcast(copied);
  require("broadcast", copied, each.front());
  const at::Tensor sent = own();
  const at::Tensor gathered = blank(all.numel());
  ranks.start_all_gather(gathered, sent)();
  require("all-gather", gathered, all.flatten());
  const at::Tensor scattered = blank(kRunLength);
  ranks.start_reduce_scatter(scattered, sent)();
  require("reduce-scatter", scattered, own_run(all.sum(0)));
  const at::Tensor exchanged = blank(sent.numel());
  const std::vector<int64_t> counts(size, kRunLength);
  ranks.start_all_to_all(exchanged, counts, sent, counts)();
  require("all-to-all", exchanged, own_run(all));

  const at::Tensor large = blank(timed_numbers);
  return fmt::format("all five kinds are right; an all-reduce of {} MB took {:.1f} ms", large.nbytes() / 1'000'000,
                     1e3 * seconds_to_all_reduce(ranks, large));
}

}  // namespace sla2::selftest
