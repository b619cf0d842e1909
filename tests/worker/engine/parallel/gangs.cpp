#include "tests/worker/engine/parallel/gangs.h"

#include <ATen/Parallel.h>
#include <gtest/gtest.h>
#include <spdlog/spdlog.h>

#include <future>
#include <latch>
#include <optional>
#include <thread>

#include "worker/engine/parallel/mpi.h"

namespace sla2::parallel {
namespace {

std::optional<MpiSession> mpi;

class Ranks : public ::testing::Environment {
  void SetUp() override {
    at::set_num_threads(1);
    spdlog::set_level(spdlog::level::warn);
    if (started_by_mpi()) mpi.emplace();
  }
  void TearDown() override {
    if (mpi) mpi->finish();
  }
};

const auto* const kRanks = ::testing::AddGlobalTestEnvironment(new Ranks);

void on_gloo_gang(int size, const std::function<void(Communicator&)>& body) {
  std::promise<std::string> announced;
  const std::shared_future<std::string> address = announced.get_future();
  std::latch finished(size);
  std::vector<std::jthread> threads(size);
  for (int rank = 0; rank < size; ++rank) {
    threads[rank] = std::jthread([&, rank] {
      SCOPED_TRACE(::testing::Message() << "rank " << rank << " of " << size);
      const auto ranks = connect_c10d({.rank = rank,
                                       .size = size,
                                       .host = "127.0.0.1",
                                       .announce = [&](const std::string& text) { announced.set_value(text); },
                                       .await = [&] { return address.get(); }});
      body(*ranks);
      finished.arrive_and_wait();
    });
  }
}

}  // namespace

void on_each_gang(const std::function<void(Communicator&)>& body) {
  if (mpi) {
    body(*mpi->connect(at::kCPU));
    return;
  }
  body(*single_rank());
  for (const int size : {2, 3, 4}) on_gloo_gang(size, body);
}

}  // namespace sla2::parallel
