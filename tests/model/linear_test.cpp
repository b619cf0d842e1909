#include "model/wan/linear.h"

#include <ATen/ATen.h>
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

}  // namespace
}  // namespace sla2::model
