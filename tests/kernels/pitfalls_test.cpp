// Inputs that have broken other attention kernels.

#include <ATen/ATen.h>
#include <sys/mman.h>

#include <set>

#include "tests/kernels/harness.h"

namespace sla2::kernels::testing {
namespace {

TEST_P(EveryBackend, GivesPaddingNoWeight) {
  for (const int64_t tokens : {1, 9, 65, 80, 129, 193}) {
    for (const int64_t dim : {64, 128}) {
      SCOPED_TRACE(c10::str(tokens, " tokens of ", dim));
      const Problem problem = gaussian(tokens, dim);
      const int64_t keep = kept_blocks(key_blocks(tokens), 0.5);
      EXPECT_TRUE(route(problem, keep).blocks.equal(defined_routing(problem, keep)));
      // The ragged block is in the sparse branch with the last blocks kept, and in the linear one with the first.
      for (const int64_t first : {int64_t{0}, key_blocks(tokens) - keep}) {
        const Routing routing =
            whole_routing(at::arange(first, first + keep, at::kInt).expand({1, 1, query_blocks(tokens), keep}));
        expect_as_defined(problem, routing);
      }
    }
  }
}

TEST_P(EveryBackend, AveragesOnesToOne) {
  Problem problem = gaussian(200, 64);
  problem.v.fill_(1);
  const Routing routing = whole_routing(at::tensor({0, 3, 1, 2}, at::kInt).view({1, 1, 2, 2}));
  for (const Quantization mode : kModes) {
    const auto worst = (output(problem, routing, mode) - 1).abs().max().item<double>();
    EXPECT_LE(worst, mode == Quantization::kNone ? 1e-5 : 0.02) << quantization_name(mode);
  }
}

TEST_P(EveryBackend, KeepsOneBlockOfAFew) {
  const Problem problem = gaussian(33 * kKeyBlock, 64);
  const Routing routing = route(problem, kept_blocks(33, 0.97));
  ASSERT_EQ(routing.blocks.size(3), 1);
  EXPECT_TRUE(routing.blocks.equal(defined_routing(problem, 1)));
}

TEST_P(EveryBackend, IsFullAttentionWhenEveryBlockIsKept) {
  const Problem problem = gaussian(150, 64);
  const Routing routing = route(problem, 3);
  const Results results = run(problem, routing);
  const at::Tensor full =
      at::scaled_dot_product_attention(problem.q.to(at::kDouble), problem.k.to(at::kDouble), problem.v.to(at::kDouble));
  EXPECT_LE(relative_error(results.out, full), tolerance(type()));
  EXPECT_EQ(results.d_alpha_logit.abs().max().item<double>(), 0);
  expect_close(results, defined_results(problem, routing));
}

TEST_P(EveryBackend, QuantizesZerosToZeros) {
  Problem problem = gaussian(200, 64);
  problem.v.select(3, 5).zero_();
  problem.q.narrow(2, 0, kQueryBlock).zero_();
  Problem zero_keys = problem;
  zero_keys.k = at::zeros_like(problem.k);
  problem.k.narrow(2, kKeyBlock, kKeyBlock).zero_();
  const Routing routing = whole_routing(at::tensor({0, 1, 1, 3}, at::kInt).view({1, 1, 2, 2}));
  for (const Problem& zeros : {problem, zero_keys}) {
    expect_as_defined(zeros, routing);
    for (const Quantization mode : kModes) {
      EXPECT_EQ(output(zeros, routing, mode).select(3, 5).abs().max().item<double>(), 0) << quantization_name(mode);
    }
  }
}

TEST_P(EveryBackend, DoesNotOverflowInFloat16) {
  Problem problem = random_problem(300, 64, at::kHalf);
  problem.q.zero_();
  problem.v.fill_(1000);
  for (const Quantization mode : kModes) {
    EXPECT_TRUE(output(problem, route(problem, 3), mode).equal(problem.v)) << quantization_name(mode);
  }
}

/// No result may be much further from the definition than the definition itself is, when computed in that type.
void expect_as_accurate_as_plain(const Results& actual, const Problem& problem, const Routing& routing, double times) {
  const Results exact = defined_results(problem, routing);
  const Results plain = defined_results(problem, routing, problem.q.scalar_type());
  for (const auto member : {&Results::out, &Results::d_q, &Results::d_k, &Results::d_v, &Results::d_alpha_logit}) {
    const double allowed = std::min(0.05, times * relative_error(plain.*member, exact.*member) + 1e-5);
    EXPECT_LE(relative_error(actual.*member, exact.*member), allowed);
  }
}

TEST_P(EveryBackend, StaysAccurateOnLargeInputs) {
  for (const at::ScalarType type : std::set{EveryBackend::type(), type_or(at::kBFloat16)}) {
    for (const auto& [scale, offset] : {std::pair{8, 0}, {32, 0}, {1, 1000}}) {
      SCOPED_TRACE(c10::str(type, " times ", scale, ", keys plus ", offset));
      Problem problem = random_problem(270, 64, type);
      problem.q *= scale;
      problem.k.mul_(scale).add_(offset);
      problem.v *= scale;
      const Routing routing = route(problem, 2);
      EXPECT_TRUE(routing.blocks.equal(defined_routing(problem, 2)));
      expect_as_accurate_as_plain(run(problem, routing), problem, routing, type == at::kBFloat16 ? 2 : 4);
      EXPECT_TRUE(output(problem, routing, Quantization::kInt8).isfinite().all().item<bool>());
      EXPECT_TRUE(output(problem, routing, Quantization::kFp8).isfinite().all().item<bool>());
    }
  }
}

TEST_P(EveryBackend, SmoothsAnOffsetAwayBeforeQuantizing) {
  Problem problem = gaussian(200, 64);
  problem.k += 1000;
  const Routing routing = route(problem, 2);
  EXPECT_LE(relative_error(output(problem, routing, Quantization::kInt8), defined_results(problem, routing).out), 0.03);
}

TEST_P(EveryBackend, BreaksTiesTowardsTheLowestBlocks) {
  const Problem problem = gaussian(1100, 64);
  Problem zero_queries = problem;
  zero_queries.q = at::zeros_like(problem.q);
  Problem equal_keys = problem;
  equal_keys.k = problem.k.narrow(2, 0, 1).expand_as(problem.k);
  Problem zero_projection = problem;
  zero_projection.proj_k = at::zeros_like(problem.proj_k);
  for (const Problem& tied : {zero_queries, equal_keys, zero_projection}) {
    EXPECT_TRUE(route(tied, 5).blocks.equal(at::arange(5, at::kInt).expand({1, 1, 9, 5})));
  }
}

TEST_P(EveryBackend, ReadsViewsOfAFusedTensor) {
  const Problem problem = gaussian(140, 64, 2, 2);
  // [batch, tokens, 3, heads, dim], as one linear layer writes it.
  const at::Tensor fused = at::stack({problem.q, problem.k, problem.v}).permute({1, 3, 0, 2, 4}).contiguous();
  Problem views = problem;
  views.q = fused.select(2, 0).transpose(1, 2);
  views.k = fused.select(2, 1).transpose(1, 2);
  views.v = fused.select(2, 2).transpose(1, 2);
  views.grad = problem.grad.mT().contiguous().mT();
  views.proj_q = problem.proj_q.mT().contiguous().mT();
  views.alpha_logit = problem.alpha_logit.mT().contiguous().mT();
  const Routing routing = route(problem, 1);
  EXPECT_TRUE(route(views, 1).blocks.equal(routing.blocks));
  expect_identical(run(views, routing, Quantization::kInt8), run(problem, routing, Quantization::kInt8));
}

TEST_P(EveryBackend, ReadsPastTwoToThe31) {
  constexpr int64_t kTokens = 70;
  constexpr int64_t kFar = int64_t{INT32_MAX} + 4097;
  const Problem problem = random_problem(kTokens, 64, at::kBFloat16, 1, 2);
  // Only the pages that are touched take memory.
  constexpr size_t kBytes = 3 * kFar * sizeof(at::BFloat16);
  // NOLINTNEXTLINE(bugprone-signed-bitwise): the flags are signed in POSIX.
  void* memory = mmap(nullptr, kBytes, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0);
  ASSERT_NE(memory, MAP_FAILED);
  const at::Tensor vast = at::from_blob(memory, {3 * kFar}, [](void* data) { munmap(data, kBytes); }, at::kBFloat16);
  const auto spread = [&](const at::Tensor& x, int64_t offset) {
    return vast.as_strided(x.sizes(), {0, kFar, kFar / kKeyBlock, 1}, offset).copy_(x);
  };
  Problem far = problem;
  far.q = vast.as_strided(problem.q.sizes(), {0, kFar, 64, 1}).copy_(problem.q);
  far.k = spread(problem.k.narrow(1, 0, 1), 8192).expand_as(problem.k);
  far.v = spread(problem.v.narrow(1, 0, 1), kFar + 16384).expand_as(problem.v);
  Problem near = problem;
  near.k = far.k.contiguous();
  near.v = far.v.contiguous();
  const Routing routing = route(near, 1);
  EXPECT_TRUE(route(far, 1).blocks.equal(routing.blocks));
  expect_identical(run(far, routing, Quantization::kInt8), run(near, routing, Quantization::kInt8));
}

TEST_P(EveryBackend, CarriesNothingFromOneLengthToTheNext) {
  // Not through run(), which would overwrite what the earlier call left behind.
  const auto both_passes = [](const Problem& problem) {
    const Inputs inputs = inputs_of(backend(), problem, whole_routing(defined_routing(problem, 1)));
    const at::Tensor sparse = backend().sparse(inputs, Quantization::kInt8).values;
    return at::cat({backend().mix(inputs, sparse, problem.alpha_logit),
                    backend().backward(inputs, sparse, problem.alpha_logit, problem.grad).k});
  };
  const at::Tensor before = both_passes(gaussian(70, 64));
  both_passes(gaussian(400, 128));
  EXPECT_TRUE(both_passes(gaussian(70, 64)).equal(before));
}

}  // namespace
}  // namespace sla2::kernels::testing
