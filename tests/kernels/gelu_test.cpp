#include "kernels/norms/gelu.h"

#include <ATen/ATen.h>

#include "kernels/cpu/instruction_sets.h"
#include "kernels/linear/int8_product.h"
#include "tests/kernels/emulation/kernels.h"
#include "tests/kernels/harness.h"

namespace sla2::kernels::testing {
namespace {

std::vector<std::pair<const char*, const cpu::Kernels*>> native_and_emulated() {
  std::vector all(kEmulatedKernels.begin(), kEmulatedKernels.end());
  for (const cpu::InstructionSet& set : cpu::instruction_sets()) {
    if (set.runs_here) all.emplace_back(set.name, set.kernels);
  }
  return all;
}

TEST(Gelu, MatchesATenInFloat64AtEveryValue) {
  for (const auto& [name, kernels] : native_and_emulated()) {
    for (const auto& [type, allowed] : {std::pair{at::kFloat, 1e-6}, {at::kBFloat16, 0x1p-8}, {at::kHalf, 0x1p-11}}) {
      SCOPED_TRACE(c10::str(name, " in ", type));
      // Not contiguous, with a ragged last vector, and far into both tails.
      const at::Tensor values = at::cat({at::linspace(-12, 12, 4995), at::tensor({-6e4F, -100.F, 0.F, 100.F, 6e4F})});
      const at::Tensor x = values.to(type).view({50, 100}).t().requires_grad_();
      const at::Tensor exact = x.detach().to(at::kDouble).requires_grad_();
      const at::Tensor grad = at::linspace(1, 2, 5000).to(type).view({50, 100}).t();
      const at::Tensor out = gelu(*kernels, x);
      const at::Tensor expected = at::gelu(exact, "tanh");
      out.backward(grad);
      expected.backward(grad.to(at::kDouble));
      EXPECT_EQ(out.scalar_type(), type);
      EXPECT_TRUE(out.to(at::kDouble).allclose(expected, allowed, 1e-6));
      EXPECT_TRUE(x.grad().to(at::kDouble).allclose(exact.grad(), allowed, 2e-6));
      EXPECT_TRUE(gelu(*kernels, at::full({3}, std::nan(""), type)).isnan().all().item<bool>());
    }
  }
}

TEST(Gelu, ReusesItsInputOnlyWhereNoGradientNeedsIt) {
  const at::Tensor values = at::linspace(-3, 3, 5000);
  const at::Tensor expected = kernels::gelu(values);
  EXPECT_TRUE(gelu_reusing(values.clone()).equal(expected));
  EXPECT_TRUE(gelu_reusing(values.clone().view({50, 100}).t()).equal(expected.view({50, 100}).t()));
  const at::Tensor learned = values.clone().requires_grad_();
  EXPECT_TRUE(gelu_reusing(learned).equal(expected));
  EXPECT_TRUE(learned.equal(values));
}

TEST(Gelu, FusedBetween8BitLayersGivesTheBitsOfTheSeparateSteps) {
  at::manual_seed(0);
  // Several bands, slabs and strips, all ragged; and less than one of each.
  for (const auto& [rows, dim, wide, type] :
       {std::tuple{197, 70, 2119, at::kBFloat16}, {100, 264, 72, at::kFloat}, {1, 3, 5, at::kHalf}}) {
    const at::Tensor x = at::randn({dim, rows}).to(type).t();
    const LinearWeights widen{(at::randn({wide, dim}) / 8).to(type), at::randn({wide}).to(type)};
    const LinearWeights narrow{at::randn({dim + 1, wide}).to(type), {}};
    const at::Tensor hidden = int8::product(nullptr, x, widen.weight, widen.bias);
    for (const auto& [name, kernels] : native_and_emulated()) {
      if (kernels->feed_forward == nullptr) continue;
      // A processor with VNNI would otherwise pass over the products that lack it.
      cpu::Kernels preferred = *kernels;
      preferred.uses_vnni = true;
      const fused::SharedKernels on_rows = fused::on_processor(preferred);
      const at::Tensor expected = int8::product(nullptr, gelu(*kernels, hidden), narrow.weight, narrow.bias);
      EXPECT_TRUE(int8::feed_forward(*on_rows, x, widen, narrow).equal(expected)) << name << " on " << rows << " rows";
    }
  }
}

TEST(Gelu, LeavesFloat64ToATen) {
  const at::Tensor x = at::linspace(-3, 3, 7, at::kDouble);
  EXPECT_TRUE(kernels::gelu(x).equal(at::gelu(x, "tanh")));
}

}  // namespace
}  // namespace sla2::kernels::testing
