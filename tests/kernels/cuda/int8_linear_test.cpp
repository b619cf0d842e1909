// The 8-bit linear layer in the emulator and on each processor's kernels, against its definition.

#include "kernels/linear/int8_linear.h"

#include <ATen/ATen.h>
#include <ATen/CPUGeneratorImpl.h>
#include <gmock/gmock.h>

#include "kernels/cpu/backend.h"
#include "kernels/cpu/instruction_sets.h"
#include "kernels/linear/int8_product.h"
#include "tests/kernels/cuda/emulated_backend.h"
#include "tests/kernels/emulation/kernels.h"

namespace sla2::kernels::testing {
namespace {

using at::Tensor;

Tensor gaussian(at::IntArrayRef shape, uint64_t seed, at::ScalarType type = at::kFloat) {
  return at::randn(shape, at::detail::createCPUGenerator(seed), at::kFloat).to(type);
}

std::map<std::string, const cpu::Kernels*> processors() {
  std::map<std::string, const cpu::Kernels*> all;
  for (const auto& [name, kernels] : kEmulatedKernels) all[std::string("emulated ") + name] = kernels;
  for (const cpu::InstructionSet& set : cpu::instruction_sets()) {
    if (set.runs_here) all[set.name] = set.kernels;
  }
  return all;
}

std::map<std::string, fused::SharedKernels> all_row_kernels() {
  std::map<std::string, fused::SharedKernels> all{{"cuda", fused::on_gpu(emulated_gpu().launcher)}};
  for (const auto& [name, kernels] : processors()) all[name] = fused::on_processor(*kernels);
  return all;
}

TEST(Int8Linear, MultipliesRowsThatAreRoundedToTheNearestOf255Levels) {
  const Tensor x = gaussian({37, 200}, 0) * at::logspace(-20, 20, 37).unsqueeze(1);
  const Tensor weight = gaussian({21, 200}, 1);
  const auto rounded = [](const Tensor& rows) {
    const Tensor step = rows.to(at::kDouble).abs().amax(1, /*keepdim=*/true) / 127;
    return (rows / step).round() * step;
  };
  const Tensor result = int8::product(nullptr, x, weight, {});
  const auto error = [&](const Tensor& expected) {
    return ((result - expected).norm(2, 1) / expected.norm(2, 1)).max().item<double>();
  };
  EXPECT_LT(error(at::linear(rounded(x), rounded(weight))), 1e-6);
  EXPECT_THAT(error(at::linear(x, weight).to(at::kDouble)), ::testing::AllOf(::testing::Gt(1e-3), ::testing::Lt(0.02)));
}

TEST(Int8Linear, AllKernelsGiveTheBitsOfStockATen) {
  // Ragged in every way, several bands and slabs, several runs of rows, and less than one of each.
  for (const auto& [rows, inputs, outputs, type] : {std::tuple{101, 2120, 72, at::kBFloat16},
                                                    {19, 263, 67, at::kFloat},
                                                    {1030, 8, 8, at::kFloat},
                                                    {1, 16, 8, at::kHalf},
                                                    {2, 1, 1, at::kHalf}}) {
    const Tensor x = gaussian({inputs, rows}, 0, type).t();
    x[0].zero_();
    const Tensor weight = gaussian({outputs, inputs}, 1, type);
    const Tensor bias = gaussian({outputs}, 2, type);
    const Tensor expected = int8::product(nullptr, x, weight, bias);
    EXPECT_TRUE(expected[0].equal(bias));
    for (const auto& [name, kernels] : all_row_kernels())
      EXPECT_TRUE(int8::product(kernels.get(), x, weight, bias).equal(expected)) << name << " on " << rows << " rows";
  }
}

// Directly, since a processor with VNNI is given another product.
TEST(Int8Linear, TheOwnProductOverflowsNothingAtTheLargestCodes) {
  // The most that a layer may have. With the bias of unsigned codes, the sums then wrap around on their way.
  constexpr int64_t kDepth = 133'000;
  const Tensor x = at::cat({at::ones({1, kDepth}), -at::ones({1, kDepth}), gaussian({1, kDepth}, 0).sign()});
  const Tensor bias = at::ones({3});
  const Tensor expected = at::linear(x, x, bias);
  for (const auto& [name, kernels] : processors()) {
    if (kernels->byte_linear == nullptr) continue;
    const Tensor out = at::empty({3, 3});
    cpu::Team team = cpu::all_threads(*kernels);
    constexpr auto kFloats = cpu::Element::kFloat32;
    const cpu::ByteLayer layer{kDepth, 3, kFloats, x.const_data_ptr(), bias.const_data_ptr<float>()};
    kernels->byte_linear(team, {3, kFloats, x.const_data_ptr(), layer, out.data_ptr()});
    EXPECT_TRUE(out.allclose(expected, 1e-6, 0)) << name;
  }
}

TEST(Int8Linear, TheWeightMayBeOfAnotherTypeThanTheInput) {
  const Tensor x = gaussian({7, 136}, 0, at::kBFloat16);
  const Tensor weight = gaussian({136, 24}, 1).t();
  const Tensor expected = int8::product(nullptr, x, weight, {});
  for (const auto& [name, kernels] : all_row_kernels())
    EXPECT_TRUE(int8::product(kernels.get(), x, weight, {}).equal(expected)) << name;
}

TEST(Int8Linear, ANumberThatIsNotFiniteSpoilsItsRowAndNoOther) {
  const Tensor x = gaussian({4, 64}, 0);
  x[1][63].fill_(std::nan(""));
  x[2][5].fill_(HUGE_VAL);
  std::map<std::string, fused::SharedKernels> all = all_row_kernels();
  all["stock"] = nullptr;
  for (const auto& [name, kernels] : all) {
    const Tensor finite = int8::product(kernels.get(), x, gaussian({8, 64}, 1), {}).isfinite().sum(1);
    EXPECT_TRUE(finite.equal(at::tensor({8, 0, 0, 8}, at::kLong))) << name;
  }
}

TEST(Int8Linear, HasTheGradientsOfThePlainLayer) {
  std::vector<std::vector<Tensor>> inputs;
  for (const bool rounds : {false, true}) {
    const std::vector<Tensor>& own =
        inputs.emplace_back(std::vector{gaussian({2, 5, 24}, 0).requires_grad_(), gaussian({9, 24}, 1).requires_grad_(),
                                        gaussian({9}, 2).requires_grad_()});
    (rounds ? int8_linear(own[0], own[1], own[2]) : at::linear(own[0], own[1], own[2]))
        .backward(gaussian({2, 5, 9}, 3));
  }
  for (size_t i = 0; i < 3; ++i) EXPECT_TRUE(inputs[0][i].grad().allclose(inputs[1][i].grad(), 1e-5, 1e-6)) << i;
}

}  // namespace
}  // namespace sla2::kernels::testing
