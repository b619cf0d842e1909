// What only the CUDA back end needs tested. The tests that all back ends must pass run in the same program.

#include <ATen/ATen.h>
#include <gmock/gmock.h>

#include "kernels/composed/backend.h"
#include "kernels/cuda/backend.h"
#include "kernels/cuda/module.h"
#include "kernels/selection.h"
#include "tests/kernels/cuda/emulated_backend.h"
#include "worker/engine/commands/selftest/operator_checks.h"

namespace sla2::kernels::testing {
namespace {

using cuda::emulator::Fault;
using cuda::emulator::Use;
using ::testing::AllOf;
using ::testing::ElementsAre;
using ::testing::HasSubstr;
using ::testing::ThrowsMessage;

TEST(Cuda, HasNoBankConflict) {
  const SharedBackend backend = emulated_backend({.refuse_bank_conflicts = true});
  for (const int64_t dim : {64, 128}) {
    const Problem problem = random_problem(70, dim, at::kBFloat16);
    const Routing routing = whole_routing(defined_routing(problem, 1));
    EXPECT_NO_THROW(results_of(*backend, problem, routing));
    for (const Quantization mode : {Quantization::kInt8, Quantization::kFp8}) {
      EXPECT_NO_THROW(backend->forward(inputs_of(*backend, problem, routing), problem.alpha_logit, mode, false));
    }
    const at::Tensor few = problem.k.narrow(2, 0, 5).to(at::kFloat);
    const BiasedInputs biased{problem.q.narrow(2, 0, 5), few, few, at::zeros({1, 1, 1, 5})};
    EXPECT_NO_THROW(backend->biased_backward(biased, backend->biased(biased)));
  }
}

TEST(Cuda, GivesTheSameFp8WithoutItsInstructions) {
  // Sharp scores and a few large values, so that many codes are subnormal.
  const Problem problem = random_problem(200, 128, at::kBFloat16);
  problem.q.mul_(4);
  problem.v.select(2, 0) *= 200;
  const auto values = [&](bool has_fp8) {
    const SharedBackend backend = emulated_backend({.has_fp8 = has_fp8});
    const Inputs inputs = inputs_of(*backend, problem, whole_routing(defined_routing(problem, 3)));
    return backend->sparse(inputs, Quantization::kFp8).values;
  };
  EXPECT_LE(relative_error(values(false), values(true)), 1e-6);
}

TEST(Cuda, FollowsListsThatAreLongerThanAWarp) {
  // 34 query blocks, which all keep key block 5. The dense definition would be slow at this length.
  const Problem problem = random_problem(4300, 64, at::kBFloat16);
  const at::Tensor own = 2 * at::arange(34, at::kInt);
  const Routing routing = whole_routing(at::stack({own, at::full_like(own, 5)}, 1).view({1, 1, 34, 2}));
  Problem wide = problem;
  for (at::Tensor* x : {&wide.q, &wide.k, &wide.v, &wide.grad}) *x = x->to(at::kFloat);
  expect_close(results_of(*emulated_backend(), problem, routing), results_of(composed::backend(), wide, routing));
}

TEST(Cuda, GetsTheLinearBranchRightOnItsOwn) {
  // Beside the sparse branch its gradients are small, and an error in them could hide.
  for (const at::ScalarType type : {at::kBFloat16, at::kHalf}) {
    const Problem problem = random_problem(300, type == at::kHalf ? 64 : 128, type, 1, 2);
    problem.alpha_logit.fill_(-30);
    problem.grad.mul_(100);
    const Routing routing = whole_routing(defined_routing(problem, 2));
    const Results actual = results_of(*emulated_backend(), problem, routing);
    const Results expected = defined_results(problem, routing);
    for (const auto member : {&Results::out, &Results::d_q, &Results::d_k, &Results::d_v}) {
      EXPECT_LE(relative_error(actual.*member, expected.*member), tolerance(type)) << type;
    }
  }
}

TEST(Cuda, SubtractsAccuratelyWhateverShareOfTheTotalIsKept) {
  // Block 0, which is kept, holds most of channel 3's weight, on either side of the share at which the
  // subtraction gives way to a sum. Its values are far larger than the others.
  for (const double lead : {4.0, 4.8, 5.5, 9.0, 16.0}) {
    SCOPED_TRACE(lead);
    const Problem problem = random_problem(256, 64, at::kHalf);
    problem.alpha_logit.fill_(-30);
    problem.q.select(3, 3).add_(4);
    problem.k.narrow(2, 0, kKeyBlock).select(3, 3).add_(lead);
    problem.k.narrow(2, kKeyBlock, 3 * kKeyBlock).select(3, 3).sub_(lead);
    problem.v.narrow(2, 0, kKeyBlock).mul_(8);
    const Routing routing = whole_routing(at::zeros({1, 1, 2, 1}, at::kInt));
    expect_close(results_of(*emulated_backend(), problem, routing), defined_results(problem, routing));
  }
}

TEST(Cuda, StaysAccurateWhenTheRowTermMovesFromBlockToBlock) {
  // Each key block has values about another mean. Where its scores are hardly higher, the row term is seldom settled,
  // which may cost a tenth more error.
  for (const at::ScalarType type : {at::kBFloat16, at::kHalf}) {
    for (const auto& [rise, times] : {std::pair{-0.5, 1.0}, {0, 1.1}, {0.1, 1.1}, {0.5, 1.0}}) {
      const Problem problem = random_problem(320, 64, type);
      const at::Tensor block = at::arange(320).floor_divide(kKeyBlock).unsqueeze(1);
      problem.q.narrow(3, 0, 8).fill_(2);
      problem.k.narrow(3, 0, 8).add_(rise * block);
      problem.v.add_(5 * block);
      const Routing routing = whole_routing(at::arange(5, at::kInt).expand({1, 1, 3, 5}));
      const Results actual = results_of(*emulated_backend(), problem, routing);
      EXPECT_LE(relative_error(actual.d_q, defined_results(problem, routing).d_q), times * tolerance(type))
          << type << " at " << rise;
    }
  }
}

TEST(Cuda, SumsTheCentroidsGradientsOverRunsOfQueryBlocks) {
  // Nine query blocks make runs of two, and a last one of one. One query block leaves every key out.
  const Problem problem = random_problem(1100, 128, at::kBFloat16);
  const Problem few = random_problem(18, 128, at::kFloat);
  const at::Tensor bias = few.q.narrow(3, 0, 9).mT();
  bias.select(2, 4).fill_(-1e30);
  const SparseOutput grad{problem.grad.to(at::kFloat), problem.v.select(3, 0).to(at::kFloat)};
  const Gradients actual = emulated_backend()->biased_backward({problem.q, few.k, few.v, bias}, grad);
  const Gradients expected = composed::backend().biased_backward({problem.q.to(at::kFloat), few.k, few.v, bias}, grad);
  for (const auto member : {&Gradients::q, &Gradients::k, &Gradients::v}) {
    EXPECT_LE(relative_error(actual.*member, expected.*member), tolerance(at::kBFloat16));
  }
}

TEST(Cuda, StaysAccurateWhenTheValuesAreAlike) {
  // The gradients of q and k depend on the values' differences alone.
  const Problem problem = random_problem(200, 64, at::kHalf);
  problem.v.add_(100);
  problem.alpha_logit.zero_();
  const Routing routing = whole_routing(defined_routing(problem, 1));
  const Results actual = results_of(*emulated_backend(), problem, routing);
  const Results expected = defined_results(problem, routing);
  EXPECT_LE(relative_error(actual.d_q, expected.d_q), tolerance(at::kHalf));
  EXPECT_LE(relative_error(actual.d_k, expected.d_k), tolerance(at::kHalf));
}

TEST(Cuda, CopiesInputsThatAreNotAligned) {
  const SharedBackend backend = emulated_backend();
  const Problem problem = random_problem(70, 64, at::kHalf, 1, 2);
  const auto moved = [](const at::Tensor& x, int64_t offset, int64_t gap) {
    const int64_t stride = 64 + gap;
    return at::empty({offset + 140 * stride}, x.options())
        .as_strided(x.sizes(), {1, 70 * stride, stride, 1}, offset)
        .copy_(x);
  };
  Problem odd = problem;
  odd.q = moved(problem.q, 1, 0);
  odd.k = moved(problem.k, 0, 4);
  odd.v = moved(problem.v, 4, 8);
  odd.grad = moved(problem.grad, 8, 8);
  const Routing routing = whole_routing(defined_routing(problem, 1));
  EXPECT_TRUE(backend->route(odd.q, odd.k, odd.proj_q, odd.proj_k, 1).equal(routing.blocks));
  expect_identical(results_of(*backend, odd, routing), results_of(*backend, problem, routing));
}

TEST(Cuda, RefusesARoutingThatItCannotFollow) {
  const SharedBackend backend = emulated_backend();
  const Problem problem = random_problem(100, 64, at::kBFloat16);
  const auto expect_error = [&](at::ArrayRef<int> blocks, int count, const char* message) {
    const Routing routing{at::tensor(blocks, at::kInt).view({1, 1, 1, -1}), at::full({1, 1, 1}, count, at::kInt)};
    EXPECT_THAT([&] { results_of(*backend, problem, routing); }, ThrowsMessage<Fault>(HasSubstr(message)));
  };
  expect_error({0, 1}, 0, "counts must be from 1");
  expect_error({0, 1}, 3, "counts must be from 1");
  expect_error({0, 2}, 2, "does not exist");
  expect_error({-1, 0}, 1, "does not exist");
  expect_error({1, 1}, 2, "twice");
}

TEST(Cuda, RefusesMoreTokensThanItCanCount) {
  const at::Tensor k = at::zeros({64}, at::kHalf).expand({1, 1024, 2'100'000, 64});
  EXPECT_THAT([&] { emulated_backend()->key_mean(k); }, ThrowsMessage<c10::ValueError>(HasSubstr("2^31 tokens")));
}

/// Tensors on the meta device have no values, and refuse to be mixed with the processor's.
struct MetaLauncher : cuda::Launcher {
  at::Device device() const override { return at::kMeta; }
  const cuda::norms::NormKernels& norm_kernels() const override { throw std::logic_error("no norms here"); }
  const cuda::Kernels& kernels() const override { return cuda::emulator::kernels(); }

  void launch(const cuda::KernelCode& kernel, int blocks, int threads, const void* /*arguments*/) const override {
    EXPECT_GT(blocks, 0);
    EXPECT_TRUE(threads > 0 && threads <= kernel.threads && threads % cuda::kLanes == 0) << threads;
  }
};

TEST(Cuda, NeverReadsAValueOnTheHost) {
  // The 14B model at 720p, with more elements than 32 bits count.
  const auto backend = cuda::make_backend("cuda", std::make_unique<MetaLauncher>());
  const at::Tensor x = at::empty({8, 40, 75'600, 128}, at::device(at::kMeta).dtype(at::kBFloat16));
  const at::Tensor projection = at::empty({40, 128, 128}, at::kMeta);
  const Problem problem{x, x, x, projection, projection, at::empty({40, 591}, at::kMeta), x};
  const Routing routing = whole_routing(backend->route(x, x, projection, projection, 35));
  for (const Quantization mode : kModes) {
    const Results results = results_of(*backend, problem, routing, mode);
    for (const at::Tensor& result : {results.out, results.d_k, results.d_alpha_logit}) EXPECT_TRUE(result.is_meta());
  }
  const at::Tensor centroids = at::empty({8, 40, 1182, 128}, at::kMeta);
  const BiasedInputs tail{x, centroids, centroids, at::empty({8, 40, 591, 1182}, at::kMeta)};
  EXPECT_EQ(backend->biased_backward(tail, backend->biased(tail)).k.sizes(), centroids.sizes());
}

/// A use of the given kernel's fragments, to break.
Use fragments_of(const char* kernel) {
  std::set<Use> uses;
  const Problem problem = random_problem(9, 64, at::kBFloat16);
  results_of(*emulated_backend({.seen = &uses}), problem, whole_routing(defined_routing(problem, 1)));
  std::erase_if(uses,
                [&](const Use& use) { return use.kind != Use::Kind::kFragments || !use.kernel.starts_with(kernel); });
  TORCH_CHECK(!uses.empty(), kernel, " did not run");
  return *uses.begin();
}

TEST(Selftest, PassesSoundKernelsAndFailsOnlyTheBrokenOne) {
  const SharedBackend backend = emulated_backend({.broken = fragments_of("KeyBackward")});
  const std::vector<selftest::Check> checks = selftest::check_backend(*backend, at::kCPU, /*long_tokens=*/520);
  EXPECT_EQ(checks.size(), 5);
  for (const auto& [name, passed, detail] : checks) EXPECT_EQ(passed, name != "heads of 64 in bfloat16") << detail;
}

TEST(GpuSelection, TakesKernelsThatPassTheStartUpCheck) {
  Warnings warnings;
  SharedBackend backend = emulated_backend();
  EXPECT_EQ(choose_gpu_backend(at::kCPU, [&] { return backend; }, /*demanded=*/false), backend);
  EXPECT_THAT(warnings.messages, ElementsAre());
}

TEST(GpuSelection, FallsBackLoudlyFromKernelsThatComputeWrongly) {
  const auto open = [use = fragments_of("KeyBackward")] { return emulated_backend({.broken = use}); };
  Warnings warnings;
  EXPECT_EQ(choose_gpu_backend(at::kCPU, open, /*demanded=*/false), nullptr);
  EXPECT_THAT(warnings.messages, ElementsAre(AllOf(HasSubstr("the composed back end is used"),
                                                   HasSubstr("heads of 64 in BFloat16, the gradient of"))));
  EXPECT_THAT([&] { choose_gpu_backend(at::kCPU, open, /*demanded=*/true); },
              ThrowsMessage<std::invalid_argument>(HasSubstr("SLA2_KERNEL is 'cuda', but those kernels failed")));
}

TEST(GpuSelection, DoesNotTakeAFullGpuForFaultyKernels) {
  const auto open = []() -> SharedBackend { C10_THROW_ERROR(OutOfMemoryError, "the GPU is full"); };
  EXPECT_THROW(choose_gpu_backend(at::kCPU, open, /*demanded=*/false), c10::OutOfMemoryError);
  // What allocates outside LibTorch's allocator throws plain errors.
  for (const char* message :
       {"CUDA error: CUBLAS_STATUS_ALLOC_FAILED when calling `cublasCreate(handle)`", "CUDA error: out of memory"}) {
    const auto fail = [&]() -> SharedBackend { C10_THROW_ERROR(Error, message); };
    EXPECT_THROW(choose_gpu_backend(at::kCPU, fail, /*demanded=*/false), c10::Error);
  }
}

TEST(GpuSelection, TakesFp8WhereItIsNative) {
  for (const int capability : {80, 86, 90, 100}) EXPECT_EQ(cuda::fastest_quantization(capability), Quantization::kInt8);
  for (const int capability : {89, 120, 121}) EXPECT_EQ(cuda::fastest_quantization(capability), Quantization::kFp8);
}

}  // namespace
}  // namespace sla2::kernels::testing
