#include <ATen/ATen.h>
#include <ATen/CPUGeneratorImpl.h>
#include <gmock/gmock.h>

#include "tests/worker/engine/parallel/gangs.h"
#include "worker/engine/parallel/host_addresses.h"
#include "worker/engine/parallel/sequence.h"

namespace sla2::parallel {
namespace {

at::Tensor noise(at::IntArrayRef shape, int seed) { return at::randn(shape, at::detail::createCPUGenerator(seed)); }

TEST(Communicator, SumsAreTheSameToTheBitOnEachRank) {
  on_each_gang([](Communicator& ranks) {
    for (const int64_t length : {1, 64, 100'003}) {
      const at::Tensor sum = noise({length}, ranks.rank());
      ranks.all_reduce(sum);
      at::Tensor expected = at::zeros({length}, at::kDouble);
      for (int rank = 0; rank < ranks.size(); ++rank) expected += noise({length}, rank);
      EXPECT_LT((sum - expected).abs().max().item<double>(), 2e-6);
      const at::Tensor leaders = sum.clone();
      ranks.broadcast(leaders);
      EXPECT_TRUE(sum.equal(leaders));
    }
  });
}

TEST(Communicator, Votes) {
  on_each_gang([](Communicator& ranks) {
    EXPECT_EQ(ranks.agree([&] { return -7 - ranks.rank(); }), -7);
    EXPECT_TRUE(ranks.any(ranks.rank() == ranks.size() - 1));
    EXPECT_FALSE(ranks.any(false));
  });
}

TEST(Communicator, GathersAndScattersOverlap) {
  on_each_gang([](Communicator& ranks) {
    const int64_t size = ranks.size();
    const at::Tensor gathered = at::empty({5 * size}, at::kBFloat16);
    const at::Tensor scattered = at::empty({5});
    const Wait first = ranks.start_all_gather(gathered, (at::arange(5) + 5 * ranks.rank()).to(at::kBFloat16));
    const Wait second = ranks.start_reduce_scatter(scattered, at::arange(5 * size, at::kFloat) * (ranks.rank() + 1));
    second();
    first();
    EXPECT_TRUE(gathered.equal(at::arange(5 * size, at::kBFloat16)));
    EXPECT_TRUE(scattered.equal((at::arange(5, at::kFloat) + 5 * ranks.rank()) * (size * (size + 1) / 2)));
  });
}

TEST(Communicator, SplitsIntoRunsOfRanks) {
  on_each_gang([](Communicator& ranks) {
    const int size = ranks.size() == 4 ? 2 : ranks.size();
    Communicator& group = ranks.split(size);
    EXPECT_EQ(group.size(), size);
    EXPECT_EQ(group.rank(), ranks.rank() % size);
    EXPECT_EQ(group.agree([&] { return ranks.rank(); }), ranks.rank() / size * size);
    ranks.barrier();
  });
}

TEST(Communicator, SplitsIntoRanksThatAreAStrideApart) {
  on_each_gang([](Communicator& ranks) {
    if (ranks.size() != 4) {
      EXPECT_THROW(ranks.split(2, /*stride=*/2), c10::ValueError);
      return;
    }
    Communicator& group = ranks.split(2, /*stride=*/2);
    EXPECT_EQ(group.exchange(std::to_string(ranks.rank())),
              (ranks.rank() % 2 == 0 ? std::vector<std::string>{"0", "2"} : std::vector<std::string>{"1", "3"}));
    EXPECT_EQ(&ranks.split(2, /*stride=*/2), &group);
    ranks.barrier();
  });
}

TEST(Network, AnAddressNamesItsInterface) { EXPECT_EQ(interface_of("127.0.0.1"), "lo"); }

TEST(Sequence, NoTokenOrHeadIsLostWhereTheyDoNotDivide) {
  on_each_gang([](Communicator& ranks) {
    for (const auto& [heads, tokens] : {std::pair{5, 23}, {2, 7}, {1, 1}}) {
      const at::Tensor whole = noise({3, 2, heads, tokens, 8}, 1).requires_grad_();
      const at::Tensor upstream = noise({2, heads, tokens, 8}, 2);
      const at::Tensor expected = at::scaled_dot_product_attention(whole[0], whole[1], whole[2]);
      expected.backward(upstream);

      const auto [first, count] = share_of(tokens, ranks.rank(), ranks.size());
      const at::Tensor own = whole.detach().narrow(3, first, count).requires_grad_();
      const at::Tensor output = attend_across(ranks, tokens, own[0], own[1], own[2], [](auto& q, auto& k, auto& v) {
        return at::scaled_dot_product_attention(q, k, v);
      });
      output.backward(upstream.narrow(2, first, count));
      EXPECT_TRUE(output.allclose(expected.narrow(2, first, count), 0, 1e-5));
      EXPECT_TRUE(own.grad().allclose(whole.grad().narrow(3, first, count), 0, 1e-5));
    }
  });
}

TEST(Sequence, SharesCoverEverythingOnce) {
  for (const int64_t total : {0, 1, 40, 75'600}) {
    int64_t next = 0;
    for (int rank = 0; rank < 11; ++rank) {
      const Share share = share_of(total, rank, 11);
      EXPECT_EQ(share.first, std::exchange(next, next + share.count));
      EXPECT_LE(share.count, total / 11 + 1);
    }
    EXPECT_EQ(next, total);
  }
}

}  // namespace
}  // namespace sla2::parallel
