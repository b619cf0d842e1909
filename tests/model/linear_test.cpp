#include "model/wan/linear.h"

#include <ATen/ATen.h>
#include <c10/core/GradMode.h>
#include <gtest/gtest.h>

#include "kernels/linear/int8_linear.h"

namespace sla2::model {
namespace {

TEST(Linear, In8BitsRoundsTheMergedWeightAndGivesItsUpdateThePlainGradients) {
  at::manual_seed(0);
  const at::Tensor x = at::randn({1, 7, 32}).requires_grad_();
  const LowRankUpdate update{at::randn({4, 32}).requires_grad_(), at::randn({16, 4}).requires_grad_(), 0.5};
  const at::Tensor upstream = at::randn({1, 7, 16});
  Linear layer{.weight = {at::randn({16, 32})}, .bias = at::randn({16}), .updates = {update}};
  layer(x).backward(upstream);
  std::vector<std::pair<at::Tensor, at::Tensor>> expected;
  for (const at::Tensor& input : {x, update.down, update.up})
    expected.emplace_back(input, std::exchange(input.mutable_grad(), {}));

  layer.is_int8 = true;
  const at::Tensor output = layer(x);
  EXPECT_TRUE(output.equal(kernels::int8_linear(x, layer.merged(), layer.bias)));
  output.backward(upstream);
  for (const auto& [input, gradient] : expected) EXPECT_TRUE(input.grad().allclose(gradient, 1e-5, 1e-5));
}

TEST(Linear, FeedsForwardIn8BitsAlikeWithAndWithoutGradients) {
  at::manual_seed(0);
  const auto layer = [](int64_t outputs, int64_t inputs) {
    return Linear{.weight = {at::randn({outputs, inputs})},
                  .bias = at::randn({outputs}),
                  .updates = {{at::randn({4, inputs}).requires_grad_(), at::randn({outputs, 4}), 0.5}},
                  .is_int8 = true};
  };
  const Linear widen = layer(48, 32);
  const Linear narrow = layer(32, 48);
  const at::Tensor x = at::randn({2, 7, 32});
  const at::Tensor in_training = feed_forward(widen, narrow, x);
  EXPECT_TRUE(in_training.requires_grad());
  const c10::NoGradGuard no_gradients;
  EXPECT_TRUE(feed_forward(widen, narrow, x).equal(in_training));
}

}  // namespace
}  // namespace sla2::model
