#include "worker/engine/commands/selftest/collective_check.h"

#include <ATen/ATen.h>
#include <fmt/format.h>

#include <condition_variable>
#include <future>
#include <thread>

#include "base/stopwatch.h"
#include "worker/engine/device/gpu.h"
#include "worker/engine/parallel/communicator.h"

namespace sla2::selftest {
namespace {

constexpr int64_t kRunLength = 1'000;

/// What a rank sends: a run for each rank, of numbers that float32 adds exactly.
at::Tensor numbers_of(int rank, int size) { return at::arange(size * kRunLength, at::kFloat) * (rank + 1) + rank; }

std::string run_rank(const parallel::Rendezvous& rendezvous) {
  const at::Device device = rendezvous.device;
  const int rank = rendezvous.rank;
  const int size = rendezvous.size;
  if (device.is_cuda()) device::use_gpu(device.index());
  std::vector<at::Tensor> each;
  each.reserve(size);
  for (int other = 0; other < size; ++other) each.push_back(numbers_of(other, size));
  const at::Tensor all = at::stack(each);
  const auto own_run = [&](const at::Tensor& x) { return x.narrow(-1, rank * kRunLength, kRunLength).flatten(); };

  // All is allocated first. The ranks share a process, in which an allocation can wait for another rank's collective.
  const auto own = [&] { return each[rank].to(device, at::kFloat, /*non_blocking=*/false, /*copy=*/true); };
  const auto blank = [&](int64_t count) { return at::zeros({count}, at::TensorOptions(device)); };
  const at::Tensor sent = own();
  const at::Tensor summed = own();
  const at::Tensor copied = own();
  const at::Tensor gathered = blank(all.numel());
  const at::Tensor scattered = blank(kRunLength);
  const at::Tensor exchanged = blank(sent.numel());
  const at::Tensor large = blank(device.is_cpu() ? 1'000'000 : 64'000'000);
  device::synchronize(device);

  const std::unique_ptr<parallel::Communicator> ranks = parallel::connect_c10d(rendezvous);
  const std::vector<int64_t> counts(size, kRunLength);
  ranks->all_reduce(summed);
  ranks->broadcast(copied);
  ranks->start_all_gather(gathered, sent)();
  ranks->start_reduce_scatter(scattered, sent)();
  ranks->start_all_to_all(exchanged, counts, sent, counts)();
  double seconds = std::numeric_limits<double>::infinity();
  for (int repeat = 0; repeat < 3; ++repeat) {
    device::synchronize(device);
    Stopwatch stopwatch;
    ranks->all_reduce(large);
    device::synchronize(device);
    seconds = std::min(seconds, stopwatch.lap());
  }
  // No rank may close its connections while another still needs them.
  ranks->barrier();

  const auto require = [&](const char* name, const at::Tensor& actual, const at::Tensor& expected) {
    if (!actual.cpu().equal(expected))
      throw std::runtime_error(fmt::format("{} gave rank {} wrong numbers", name, rank));
  };
  require("all-reduce", summed, all.sum(0));
  require("broadcast", copied, each.front());
  require("all-gather", gathered, all.flatten());
  require("reduce-scatter", scattered, own_run(all.sum(0)));
  require("all-to-all", exchanged, own_run(all));
  return fmt::format("all five kinds are right; an all-reduce of {} MB took {:.1f} ms", large.nbytes() / 1'000'000,
                     1e3 * seconds);
}

/// Shared with the ranks' threads, which may outlive the check.
struct Meeting {
  std::promise<std::string> address;
  std::shared_future<std::string> announced = address.get_future();
  std::mutex mutex;
  std::condition_variable changed;
  std::vector<Check> outcomes;
};

}  // namespace

Check check_collectives(const std::vector<c10::Device>& devices, std::chrono::duration<double> deadline) {
  const int size = static_cast<int>(devices.size());
  const std::string name =
      fmt::format("{} on {} rank{}", devices.front().is_cuda() ? "NCCL" : "Gloo", size, size == 1 ? "" : "s");
  const auto meeting = std::make_shared<Meeting>();
  for (int rank = 0; rank < size; ++rank) {
    const parallel::Rendezvous rendezvous{
        .rank = rank,
        .size = size,
        .host = "127.0.0.1",
        .announce = [meeting](const std::string& address) { meeting->address.set_value(address); },
        .await = [announced = meeting->announced] { return announced.get(); },
        .device = devices[rank]};
    std::thread([meeting, rendezvous, name] {
      Check outcome = run_check(name, [&] { return run_rank(rendezvous); });
      const std::scoped_lock lock(meeting->mutex);
      meeting->outcomes.push_back(std::move(outcome));
      meeting->changed.notify_one();
    }).detach();
  }

  std::unique_lock lock(meeting->mutex);
  const std::vector<Check>& outcomes = meeting->outcomes;
  const auto failure = [&] { return std::ranges::find(outcomes, false, &Check::passed); };
  const auto settled = [&] { return std::ssize(outcomes) == size || failure() != outcomes.end(); };
  if (!meeting->changed.wait_for(lock, deadline, settled)) {
    return {name, false,
            fmt::format("{} of the ranks had not finished after {:g} s{}", size - std::ssize(outcomes),
                        deadline.count(), devices.front().is_cuda() ? "; NCCL_DEBUG=INFO may show why" : "")};
  }
  return failure() == outcomes.end() ? outcomes.front() : *failure();
}

}  // namespace sla2::selftest
