// The fused norms in the emulator and on this processor, against their definition in float64.

#include <ATen/ATen.h>
#include <ATen/CPUGeneratorImpl.h>
#include <c10/core/GradMode.h>
#include <gmock/gmock.h>

#include "kernels/cpu/instruction_sets.h"
#include "kernels/norms/fused.h"
#include "kernels/selection.h"
#include "tests/kernels/cuda/emulated_backend.h"
#include "tests/kernels/emulation/kernels.h"

namespace sla2::kernels::testing {
namespace {

using at::Tensor;
using cuda::emulator::Use;
using ::testing::AllOf;
using ::testing::ElementsAre;
using ::testing::HasSubstr;
using ::testing::ThrowsMessage;

constexpr double kEps = 1e-6;

using Tensors = std::map<std::string, Tensor>;
using Function = std::function<std::vector<Tensor>(const Tensors&)>;

struct Sizes {
  int64_t samples, tokens, heads, head_dim;
  at::ScalarType type;

  int64_t width() const { return heads * head_dim; }
};

// Wan's widths and those of the tests' models; then a team with idle members, and one whose last warp is part idle.
const std::vector<Sizes> kSizes = {
    {2, 17, 12, 128, at::kBFloat16}, {1, 3, 24, 128, at::kHalf},    {1, 3, 40, 128, at::kBFloat16},
    {3, 35, 1, 64, at::kBFloat16},   {2, 33, 2, 64, at::kHalf},     {1, 16, 2, 128, at::kBFloat16},
    {2, 5, 3, 14, at::kHalf},        {2, 2, 5, 106, at::kBFloat16}, {1, 1, 1, 6, at::kHalf}};

Tensor noise(at::IntArrayRef shape, uint64_t seed, at::ScalarType type = at::kFloat) {
  return at::randn(shape, at::detail::createCPUGenerator(seed), at::kFloat).to(type);
}

Tensor find(const Tensors& tensors, const std::string& name) {
  return tensors.contains(name) ? tensors.at(name) : Tensor();
}

Tensors stream_inputs(const Sizes& sizes) {
  const std::array rows = {sizes.samples, sizes.tokens, sizes.width()};
  // As in the model, the vectors are parts of one tensor.
  const std::vector<Tensor> vectors = noise({sizes.samples, 3, sizes.width()}, 2).chunk(3, 1);
  return {{"x", noise(rows, 0) + 3},
          {"branch", noise(rows, 1, sizes.type)},
          {"gate", vectors[0]},
          {"weight", vectors[1]},
          {"bias", vectors[2]}};
}

Tensors head_inputs(const Sizes& sizes) {
  const Tensor angles = noise({sizes.tokens, 1, sizes.head_dim / 2}, 2);
  return {{"x", noise({sizes.samples, sizes.tokens, sizes.width()}, 0, sizes.type)},
          {"weight", noise({sizes.width()}, 1)},
          {"rotation", at::polar(at::ones_like(angles), angles)}};
}

std::vector<Tensor> defined_stream(const Tensors& in) {
  Tensor sum = in.at("x");
  if (in.contains("branch")) sum = sum + (in.contains("gate") ? in.at("gate") * in.at("branch") : in.at("branch"));
  if (!in.contains("weight")) return {sum};
  const Tensor centred = sum - sum.mean(2, true);
  return {sum, centred / (centred.square().mean(2, true) + kEps).sqrt() * in.at("weight") + in.at("bias")};
}

Function defined_heads(const Sizes& sizes) {
  return [=](const Tensors& in) -> std::vector<Tensor> {
    const Tensor& x = in.at("x");
    Tensor pairs = (x / (x.square().mean(2, true) + kEps).sqrt() * in.at("weight")).unflatten(2, {sizes.heads, -1, 2});
    if (in.contains("rotation")) {
      const std::vector<Tensor> y = pairs.unbind(4);
      const std::vector<Tensor> turn = at::view_as_real(in.at("rotation")).unbind(3);
      pairs = at::stack({y[0] * turn[0] - y[1] * turn[1], y[0] * turn[1] + y[1] * turn[0]}, 4);
    }
    return {pairs.flatten(3).transpose(1, 2)};
  };
}

Function fused_stream(const Sizes& sizes, const fused::SharedKernels& kernels) {
  return [=](const Tensors& in) {
    const Branch branch{find(in, "branch"), find(in, "gate")};
    const LayerNorm norm{find(in, "weight"), find(in, "bias"), kEps, sizes.type};
    EXPECT_TRUE(fused::serves(in.at("x"), branch, norm));
    const auto [sum, normed] = fused::add_and_norm(kernels, in.at("x"), branch, norm);
    return normed.defined() ? std::vector{sum, normed} : std::vector{sum};
  };
}

Function fused_heads(const Sizes& sizes, const fused::SharedKernels& kernels) {
  return [=](const Tensors& in) -> std::vector<Tensor> {
    const HeadNorm norm{sizes.heads, in.at("weight"), find(in, "rotation"), kEps};
    EXPECT_TRUE(fused::serves(in.at("x"), norm));
    return {fused::normalize_heads(kernels, in.at("x"), norm)};
  };
}

struct Training {
  std::set<std::string> frozen;
  /// The output that the loss does not depend on.
  int unused = -1;
};

/// The outputs, and the gradients for an upstream that both 16-bit types hold exactly.
Tensors results(const Function& function, Tensors inputs, const Training& run, bool in_float64 = false) {
  for (auto& [name, x] : inputs) {
    if (x.is_complex()) continue;
    x = (in_float64 ? x.to(at::kDouble) : x).detach().requires_grad_(!run.frozen.contains(name));
  }
  Tensors all;
  Tensor loss = at::zeros({});
  int index = 0;
  for (const Tensor& output : function(inputs)) {
    all["output " + std::to_string(index)] = output.detach();
    if (index != run.unused) loss = loss + (output * (noise(output.sizes(), 7 + index) * 16).round()).sum();
    ++index;
  }
  loss.backward();
  for (const auto& [name, x] : inputs) {
    if (x.grad().defined()) all["gradient of " + name] = x.grad();
  }
  return all;
}

/// Each number must be the definition's, but for float32's errors and one rounding to its type.
void expect_as_defined(const Function& function, const Function& definition, const Tensors& inputs,
                       const Training& run = {}) {
  const Tensors actual = results(function, inputs, run);
  const Tensors expected = results(definition, inputs, run, /*in_float64=*/true);
  ASSERT_EQ(actual.size(), expected.size());
  for (const auto& [name, right] : expected) {
    const Tensor& ours = actual.at(name);
    ASSERT_EQ(ours.sizes(), right.sizes()) << name;
    const double rounding = ours.scalar_type() == at::kBFloat16 ? 0x1p-8
                            : ours.scalar_type() == at::kHalf   ? 0x1p-11
                                                                : 0;
    const Tensor excess = (ours - right).abs() - rounding * right.abs();
    EXPECT_LT((excess.max() / right.abs().max()).item<double>(), 2e-6) << name << " of " << right.sizes();
  }
}

Tensors without(Tensors tensors, std::initializer_list<const char*> names) {
  for (const char* name : names) tensors.erase(name);
  return tensors;
}

/// The emulated GPU, and each instruction set: natively where this machine can, and otherwise emulated.
std::vector<std::string> subjects() {
  std::vector<std::string> names = {"cuda"};
  for (const auto& [name, kernels] : kEmulatedKernels) names.emplace_back(name);
  return names;
}

fused::SharedKernels open_subject(const std::string& name) {
  for (const cpu::InstructionSet& set : cpu::instruction_sets()) {
    if (set.name == name && set.runs_here) return fused::on_processor(*set.kernels);
  }
  for (const auto& [emulated, kernels] : kEmulatedKernels) {
    if (emulated == name) return fused::on_processor(*kernels);
  }
  return fused::on_gpu(emulated_gpu({.refuse_bank_conflicts = true}).launcher);
}

class FusedNorms : public ::testing::TestWithParam<std::string> {
 protected:
  const fused::SharedKernels kernels = open_subject(GetParam());
  const Sizes small = {2, 19, 2, 64, at::kBFloat16};
};

INSTANTIATE_TEST_SUITE_P(, FusedNorms, ::testing::ValuesIn(subjects()), [](const auto& one) { return one.param; });

TEST_P(FusedNorms, AddAndNormMatchesItsDefinitionAtEveryWidth) {
  for (const Sizes& sizes : kSizes) {
    for (const Training& run : {Training{}, Training{.frozen = {"gate", "weight", "bias"}}}) {
      expect_as_defined(fused_stream(sizes, kernels), defined_stream, stream_inputs(sizes), run);
    }
  }
}

TEST_P(FusedNorms, HeadsMatchTheirDefinitionAtEveryWidth) {
  for (const Sizes& sizes : kSizes) {
    for (const Training& run : {Training{}, Training{.frozen = {"weight"}}}) {
      expect_as_defined(fused_heads(sizes, kernels), defined_heads(sizes), head_inputs(sizes), run);
    }
  }
}

TEST_P(FusedNorms, AnyPartMayBeMissingFrozenOrUnused) {
  const Function stream = fused_stream(small, kernels);
  const Tensors all = stream_inputs(small);
  for (const Tensors& some :
       {without(all, {"gate"}), without(all, {"branch", "gate"}), without(all, {"weight", "bias"})}) {
    expect_as_defined(stream, defined_stream, some);
  }
  for (const auto& [name, x] : all) expect_as_defined(stream, defined_stream, all, {.frozen = {name}});
  for (const int unused : {0, 1}) expect_as_defined(stream, defined_stream, all, {.unused = unused});

  const Function heads = fused_heads(small, kernels);
  expect_as_defined(heads, defined_heads(small), without(head_inputs(small), {"rotation"}));
  expect_as_defined(heads, defined_heads(small), head_inputs(small), {.frozen = {"x"}});
}

TEST_P(FusedNorms, SamplesMayShareTheirVectors) {
  Tensors inputs = stream_inputs(small);
  for (const char* name : {"gate", "weight", "bias"}) inputs[name] = inputs[name][0][0];
  expect_as_defined(fused_stream(small, kernels), defined_stream, inputs);
}

TEST_P(FusedNorms, TakeAnyStridesAndOffsets) {
  const auto at_odd_address = [](const Tensor& x) {
    return at::empty({x.numel() + 1}, x.options()).slice(0, 1).view(x.sizes()).copy_(x);
  };
  const auto transposed = [](const Tensor& x) { return x.transpose(0, -1).contiguous().transpose(0, -1); };
  for (const auto& move : std::initializer_list<Tensor (*)(const Tensor&)>{at_odd_address, transposed}) {
    const auto moved = [&](Tensors tensors) {
      for (auto& [name, x] : tensors) x = move(x);
      return tensors;
    };
    // The gradients come in that form too.
    const auto hooked = [&](const Function& function) -> Function {
      return [=](const Tensors& in) {
        std::vector<Tensor> outputs = function(in);
        for (const Tensor& output : outputs) output.register_hook(move);
        return outputs;
      };
    };
    expect_as_defined(hooked(fused_stream(small, kernels)), defined_stream, moved(stream_inputs(small)));
    expect_as_defined(hooked(fused_heads(small, kernels)), defined_heads(small), moved(head_inputs(small)));
  }
}

TEST_P(FusedNorms, HeadsTakeTheirGradientInEitherOrderOfHeadsAndTokens) {
  const Tensor by_head = noise({small.samples, small.heads, small.tokens, small.head_dim}, 3, small.type);
  const auto gradient = [&](const Tensor& upstream) {
    const Tensors inputs = head_inputs(small);
    inputs.at("x").requires_grad_();
    fused_heads(small, kernels)(inputs)[0].backward(upstream);
    return inputs.at("x").grad();
  };
  EXPECT_TRUE(gradient(by_head).equal(gradient(by_head.transpose(1, 2).contiguous().transpose(1, 2))));
}

TEST_P(FusedNorms, ALargeMeanDoesNotSwampTheVariance) {
  Tensors inputs = without(stream_inputs(small), {"branch", "gate"});
  inputs["x"] += 3000;
  EXPECT_LT(relative_error(fused_stream(small, kernels)(inputs)[1],
                           results(defined_stream, inputs, {}, /*in_float64=*/true).at("output 1")),
            5e-3);
}

// The emulator takes warps and thread blocks in another order each time.
TEST_P(FusedNorms, GiveTheSameBitsEveryTime) {
  const Sizes& sizes = kSizes.front();
  for (const auto& [function, inputs] : {std::pair{fused_stream(sizes, kernels), stream_inputs(sizes)},
                                         std::pair{fused_heads(sizes, kernels), head_inputs(sizes)}}) {
    const Tensors first = results(function, inputs, {});
    for (const auto& [name, x] : results(function, inputs, {})) EXPECT_TRUE(x.equal(first.at(name))) << name;
  }
}

TEST_P(FusedNorms, KeepTheBranchOnlyForALearnedGate) {
  for (const bool learned : {false, true}) {
    const Tensors inputs = stream_inputs(small);
    inputs.at("branch").requires_grad_();
    inputs.at("gate").requires_grad_(learned);
    const Tensor branch = inputs.at("branch") * 2;
    const Tensor sum = fused::add_and_norm(kernels, inputs.at("x"), {branch, inputs.at("gate")}, {}).sum;
    EXPECT_EQ(branch.use_count() > 1, learned);
  }
}

/// The kernels that run, each by its barrier.
std::set<Use> barriers(const Training& run) {
  std::set<Use> uses;
  const fused::SharedKernels kernels = fused::on_gpu(emulated_gpu({.seen = &uses}).launcher);
  const Sizes sizes = {1, 2, 12, 128, at::kBFloat16};
  results(fused_stream(sizes, kernels), stream_inputs(sizes), run);
  results(fused_heads(sizes, kernels), head_inputs(sizes), run);
  return uses;
}

TEST(FusedNormsOnGpus, FrozenVectorsTakeTheKernelsWithoutPartialSums) {
  std::vector<std::string> names;
  for (const Use& use : barriers({.frozen = {"gate", "weight", "bias"}})) names.push_back(use.kernel);
  EXPECT_THAT(names, ElementsAre("norms::AddNorm", "norms::AddNormBackward<false>", "norms::HeadNorm",
                                 "norms::HeadNormBackward<false>"));
}

TEST_P(FusedNorms, ServeOnlyWhatTheyCan) {
  const auto served = [](int64_t tokens, int64_t width, at::ScalarType type) {
    const Tensor x = at::empty({1, tokens, width}, at::kMeta);
    const bool stream = fused::serves(x, Branch{x.to(type)}, {});
    EXPECT_EQ(fused::serves(x.to(type), HeadNorm{}), stream);
    return stream;
  };
  EXPECT_TRUE(served(1'000'000, 5120, at::kBFloat16));
  EXPECT_FALSE(served(8, 5122, at::kBFloat16));
  EXPECT_FALSE(served(8, 63, at::kBFloat16));
  EXPECT_FALSE(served(0, 64, at::kBFloat16));
  EXPECT_FALSE(served(8, 64, at::kFloat));
  EXPECT_FALSE(served(int64_t{1} << 31U, 64, at::kBFloat16));
}

TEST_P(FusedNorms, RefuseWhatDoesNotFit) {
  const Tensors in = stream_inputs(small);
  const Tensor& x = in.at("x");
  const auto names = [](const char* cause) { return ThrowsMessage<c10::ValueError>(HasSubstr(cause)); };
  EXPECT_THAT([&] { add_and_norm(x, {x.narrow(1, 0, 3)}, {}); }, names("cannot add [2, 3, 128]"));
  EXPECT_THAT([&] { add_and_norm(x, {x, x}, {}); }, names("a gate of [2, 19, 128]"));
  EXPECT_THAT([&] { add_and_norm(x, {}, {in.at("weight")}); }, names("lacks its bias"));
  EXPECT_THAT([&] { normalize_heads(x, {3, x[0][0]}); }, names("as 3 heads"));
  EXPECT_THAT([&] { normalize_heads(x, {4, x[0][0], head_inputs(small).at("rotation")}); }, names("cannot rotate"));
  EXPECT_THAT([&] { fused::add_and_norm(kernels, x, {in.at("branch").to(at::kMeta)}, {}); }, names("on meta"));
}

TEST(NormSelection, TakesKernelsThatPassTheStartUpCheck) {
  Warnings warnings;
  fused::SharedKernels kernels = fused::on_gpu(emulated_gpu().launcher);
  const c10::NoGradGuard callers_setting;
  EXPECT_EQ(choose_norm_kernels(at::kCPU, [&] { return kernels; }, /*demanded=*/false), kernels);
  EXPECT_THAT(warnings.messages, ElementsAre());
}

TEST(NormSelection, FusesOnAProcessorWithATunedBackEnd) {
  EXPECT_EQ(select_norm_kernels(at::kCPU) != nullptr, processor_kernels() != nullptr);
}

// So each barrier is needed, and the check reaches each kernel.
TEST(NormSelection, FallsBackLoudlyFromAnyKernelWithoutItsBarrier) {
  std::set<Use> uses = barriers({});
  uses.merge(barriers({.frozen = {"gate", "weight", "bias"}}));
  EXPECT_EQ(uses.size(), 6);
  for (const Use& use : uses) {
    const auto open = [&] { return fused::on_gpu(emulated_gpu({.detect_races = false, .broken = use}).launcher); };
    Warnings warnings;
    EXPECT_EQ(choose_norm_kernels(at::kCPU, open, /*demanded=*/false), nullptr) << use.kernel;
    EXPECT_THAT(warnings.messages, ElementsAre(AllOf(HasSubstr("norms are left unfused"), HasSubstr("differs from"))));
    EXPECT_THAT([&] { choose_norm_kernels(at::kCPU, open, /*demanded=*/true); },
                ThrowsMessage<std::invalid_argument>(HasSubstr("SLA2_KERNEL is 'cuda', but those kernels failed")));
  }
}

}  // namespace
}  // namespace sla2::kernels::testing
