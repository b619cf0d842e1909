#include "worker/engine/parallel/communicator.h"

#include <ATen/ATen.h>

#include <algorithm>
#include <numeric>

namespace sla2::parallel {
namespace {

class SingleRank final : public Communicator {
 public:
  int rank() const override { return 0; }
  int size() const override { return 1; }

  Wait start_all_reduce(at::Tensor /*tensor*/) override { return nothing; }
  Wait start_broadcast(at::Tensor /*tensor*/) override { return nothing; }
  Wait start_all_gather(at::Tensor whole, at::Tensor part) override { return copy(whole, part); }
  Wait start_reduce_scatter(at::Tensor part, at::Tensor whole) override { return copy(part, whole); }
  Wait start_all_to_all(at::Tensor received, std::vector<int64_t> /*received_counts*/, at::Tensor sent,
                        std::vector<int64_t> /*sent_counts*/) override {
    return copy(received, sent);
  }

 private:
  std::unique_ptr<Communicator> make_group(int /*number*/, int /*place*/, int /*size*/) override {
    return single_rank();
  }

  static void nothing() {}

  static Wait copy(const at::Tensor& to, const at::Tensor& from) {
    to.copy_(from);
    return nothing;
  }
};

}  // namespace

int64_t Communicator::agree(const std::function<int64_t()>& decide) {
  const at::Tensor answer = at::full({1}, rank() == 0 ? decide() : 0, at::kLong);
  broadcast(answer);
  return answer.item<int64_t>();
}

bool Communicator::any(bool holds) {
  const at::Tensor count = at::full({1}, holds ? 1 : 0, at::kLong);
  all_reduce(count);
  return count.item<int64_t>() > 0;
}

// Each rank fills its own stretch of a buffer of zeros, so the sum holds all ranks' bytes.
std::vector<std::string> Communicator::exchange(const std::string& own) {
  std::vector<int64_t> sizes(size());
  sizes[rank()] = std::ssize(own);
  at::Tensor summed = at::from_blob(sizes.data(), {size()}, at::kLong);
  all_reduce(summed);
  std::vector<int64_t> starts{0};
  std::partial_sum(sizes.begin(), sizes.end(), std::back_inserter(starts));
  std::vector<std::string> all(sizes.size());
  if (starts.back() == 0) return all;

  summed = at::zeros({starts.back() / int64_t{sizeof(int64_t)} + 1}, at::kLong);
  char* bytes = static_cast<char*>(summed.data_ptr());
  std::ranges::copy(own, bytes + starts[rank()]);
  all_reduce(summed);
  for (size_t i = 0; i < all.size(); ++i) all[i].assign(bytes + starts[i], sizes[i]);
  return all;
}

Communicator& Communicator::split(int group_size, int stride) {
  TORCH_CHECK_VALUE(size() % (group_size * stride) == 0, size(), " ranks do not split into groups of ", group_size,
                    " that are ", stride, " apart");
  if (group_size == size()) return *this;
  std::unique_ptr<Communicator>& group = groups_[{group_size, stride}];
  if (group) return *group;
  const int number = rank() / (group_size * stride) * stride + rank() % stride;
  group = group_size == 1 ? single_rank() : make_group(number, rank() / stride % group_size, group_size);
  return *group;
}

std::unique_ptr<Communicator> single_rank() { return std::make_unique<SingleRank>(); }

}  // namespace sla2::parallel
