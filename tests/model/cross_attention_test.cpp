#include "model/wan/cross_attention.h"

#include <ATen/CPUGeneratorImpl.h>

#include "tests/model/comparisons.h"

namespace sla2::model {
namespace {

// The output and the gradients of q, k and v, which lie in memory as a linear layer leaves them.
template <class Attention>
std::vector<at::Tensor> results(int64_t batch, int64_t queries, const Attention& attention) {
  const at::Generator generator = at::detail::createCPUGenerator(0);
  const auto heads = [&](int64_t tokens) {
    return at::randn({batch, tokens, 3, 16}, generator, at::kDouble).transpose(1, 2).requires_grad_();
  };
  const at::Tensor q = heads(queries);
  const at::Tensor k = heads(7);
  const at::Tensor v = heads(7);
  const at::Tensor out = attention(q, k, v, at::randn({1, 1, 1, 7}, generator, at::kDouble));
  out.backward(heads(queries).detach());
  return {out, q.grad(), k.grad(), v.grad()};
}

TEST(CrossAttention, RunsOfQueriesGiveTheValuesAndGradientsOfTheWhole) {
  for (const int64_t batch : {1, 2}) {
    for (const int64_t queries : {60, 61}) {
      const auto whole =
          results(batch, queries, [](const auto&... x) { return at::scaled_dot_product_attention(x...); });
      const auto in_runs = results(batch, queries, [](const auto&... x) { return attend_in_runs(x..., 5); });
      for (size_t i = 0; i < whole.size(); ++i) EXPECT_LT(relative_error(in_runs[i], whole[i]), 1e-13) << i;
    }
  }
}

TEST(CrossAttention, AProcessorKeepsItsBits) {
  const auto stock = results(1, 1024, [](const auto&... x) { return at::scaled_dot_product_attention(x...); });
  const auto ours = results(1, 1024, cross_attention);
  for (size_t i = 0; i < stock.size(); ++i) EXPECT_TRUE(ours[i].equal(stock[i])) << i;
}

TEST(CrossAttention, WansSizesFillAGpuAndSeldomNeedPadding) {
  for (const int64_t heads : {12, 24, 40}) {
    for (const int64_t queries : {32'760, 32'760 / 8, 75'600, 75'600 / 8}) {
      const int64_t runs = query_runs(heads, queries);
      EXPECT_GE(runs * heads, 256) << heads << " heads of " << queries;
      EXPECT_LE(runs * heads, 2 * 256 + heads);
      // No count from 22 to 31 divides 4,095.
      EXPECT_EQ(queries % runs == 0, heads != 12 || queries != 4095) << heads << " heads of " << queries;
    }
  }
  for (const int64_t few : {0, 1, 255}) EXPECT_EQ(query_runs(2, few), 1);
}

}  // namespace
}  // namespace sla2::model
