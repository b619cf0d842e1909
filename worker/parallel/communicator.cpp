#include "worker/parallel/communicator.h"

#include <ATen/ATen.h>

namespace sla2::parallel {
namespace {

class SingleRank final : public Communicator {
 public:
  int rank() const override { return 0; }
  int size() const override { return 1; }
  void all_reduce(at::Tensor& /*tensor*/) override {}
  void broadcast(at::Tensor& /*tensor*/) override {}
};

}  // namespace

int64_t Communicator::agree(const std::function<int64_t()>& decide) {
  at::Tensor answer = at::full({1}, rank() == 0 ? decide() : 0, at::kLong);
  broadcast(answer);
  return answer.item<int64_t>();
}

std::unique_ptr<Communicator> single_rank() { return std::make_unique<SingleRank>(); }

}  // namespace sla2::parallel
