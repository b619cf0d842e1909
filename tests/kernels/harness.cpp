#include "tests/kernels/harness.h"

#include <ATen/ATen.h>
#include <ATen/Parallel.h>

#include <cstring>

#include "kernels/cpu/workspace.h"

namespace sla2::kernels::testing {

/// Bytes of 0xFF are a NaN in every floating-point type.
void poison_scratch_memory() {
  at::parallel_for(0, at::get_num_threads(), 1, [](int64_t /*first*/, int64_t /*last*/) {
    constexpr size_t kEnoughForShortHeads = size_t{4} << 20U;
    cpu::Workspace& workspace = cpu::Workspace::of_this_thread();
    // Twice, because a workspace that has to grow keeps the memory only from its next use on.
    for (int pass = 0; pass < 2; ++pass) {
      const cpu::Workspace::Scope scope(workspace);
      const size_t bytes = std::max(workspace.peak(), kEnoughForShortHeads);
      std::memset(workspace.take(bytes), 0xFF, bytes);
    }
  });
}

Routing EveryBackend::route(const Problem& problem, int64_t keep) {
  poison_scratch_memory();
  return whole_routing(backend().route(problem.q, problem.k, problem.proj_q, problem.proj_k, keep));
}

Results EveryBackend::run(const Problem& problem, const Routing& routing, Quantization quantization) {
  return results_of(backend(), problem, routing, quantization);
}

at::Tensor EveryBackend::output(const Problem& problem, const Routing& routing, Quantization quantization) {
  const Inputs inputs = inputs_of(backend(), problem, routing);
  poison_scratch_memory();
  return backend().forward(inputs, problem.alpha_logit, quantization, /*keep_sparse=*/false).out;
}

Inputs inputs_of(const Backend& backend, const Problem& problem, const Routing& routing) {
  return {problem.q, problem.k, problem.v, backend.key_mean(problem.k), routing};
}

Results results_of(const Backend& backend, const Problem& problem, const Routing& routing, Quantization quantization) {
  const Inputs inputs = inputs_of(backend, problem, routing);
  poison_scratch_memory();
  const auto [out, sparse] = backend.forward(inputs, problem.alpha_logit, quantization, /*keep_sparse=*/true);
  poison_scratch_memory();
  const Gradients d = backend.backward(inputs, sparse, problem.alpha_logit, problem.grad);
  return {out, d.q, d.k, d.v, d.alpha_logit};
}

void expect_close(const Results& actual, const Results& expected, std::optional<double> allowed) {
  for (const auto& [what, error] : errors(actual, expected)) {
    EXPECT_LE(error, allowed.value_or(tolerance(actual.out.scalar_type()))) << what;
  }
}

void expect_identical(const Results& actual, const Results& expected) {
  EXPECT_TRUE(actual.out.equal(expected.out));
  EXPECT_TRUE(actual.d_q.equal(expected.d_q));
  EXPECT_TRUE(actual.d_k.equal(expected.d_k));
  EXPECT_TRUE(actual.d_v.equal(expected.d_v));
  EXPECT_TRUE(actual.d_alpha_logit.equal(expected.d_alpha_logit));
}

/// GoogleTest asks once for each test.
static const std::vector<Subject>& subjects() {
  static const std::vector<Subject> all = subjects_under_test();
  return all;
}

INSTANTIATE_TEST_SUITE_P(, EveryBackend, ::testing::ValuesIn(subjects()),
                         [](const auto& instance) { return instance.param.name; });

}  // namespace sla2::kernels::testing
