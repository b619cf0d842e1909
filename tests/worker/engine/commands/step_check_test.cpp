#include "worker/engine/commands/selftest/step_check.h"

#include <ATen/ATen.h>
#include <gmock/gmock.h>

#include "tests/worker/engine/parallel/gangs.h"

namespace sla2::selftest {
namespace {

using parallel::Communicator;
using parallel::Wait;
using ::testing::HasSubstr;

enum class Fault { kLosesGradients, kGathersWrongWeights };

class FaultyLink final : public Communicator {
 public:
  FaultyLink(Communicator& ranks, Fault fault) : ranks_(ranks), fault_(fault) {}

  int rank() const override { return ranks_.rank(); }
  int size() const override { return ranks_.size(); }

  Wait start_all_reduce(at::Tensor tensor) override { return ranks_.start_all_reduce(tensor); }
  Wait start_broadcast(at::Tensor tensor) override { return ranks_.start_broadcast(tensor); }
  Wait start_all_gather(at::Tensor whole, at::Tensor part) override {
    return ranks_.start_all_gather(whole, strikes(Fault::kGathersWrongWeights) ? part * 0.9 : part);
  }
  Wait start_reduce_scatter(at::Tensor part, at::Tensor whole) override {
    return ranks_.start_reduce_scatter(part, strikes(Fault::kLosesGradients) ? at::zeros_like(whole) : whole);
  }
  Wait start_all_to_all(at::Tensor received, std::vector<int64_t> received_counts, at::Tensor sent,
                        std::vector<int64_t> sent_counts) override {
    return ranks_.start_all_to_all(received, received_counts, sent, sent_counts);
  }

 private:
  std::unique_ptr<Communicator> make_group(int /*number*/, int /*place*/, int /*size*/) override {
    throw std::logic_error("two ranks have no smaller group");
  }

  /// Only in the second call, of one rank.
  bool strikes(Fault fault) { return fault == fault_ && ++calls_ == 2 && rank() == 1; }

  Communicator& ranks_;
  Fault fault_;
  int calls_ = 0;
};

TEST(StepCheck, PassesOnAnyNumberOfRanks) {
  parallel::on_each_gang([](Communicator& ranks) { EXPECT_NO_THROW(check_steps(ranks, at::kCPU)); });
}

TEST(StepCheck, FailsIfOneCollectiveGoesWrong) {
  parallel::on_each_gang([](Communicator& ranks) {
    if (ranks.size() != 2) return;
    for (const Fault fault : {Fault::kLosesGradients, Fault::kGathersWrongWeights}) {
      FaultyLink faulty(ranks, fault);
      EXPECT_THAT([&] { check_steps(faulty, at::kCPU); },
                  ::testing::ThrowsMessage<std::runtime_error>(HasSubstr("against one rank")));
    }
  });
}

}  // namespace
}  // namespace sla2::selftest
