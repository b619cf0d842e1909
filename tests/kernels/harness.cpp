#include "tests/kernels/harness.h"

#include <ATen/ATen.h>
#include <ATen/Parallel.h>

#include <cstring>

#include "kernels/cpu/workspace.h"

namespace sla2::kernels::testing {

void add_subjects(const SharedBackend& backend, std::vector<Subject>& subjects) {
  subjects.push_back({backend->name(), backend});
  if (backend->product_type(at::kBFloat16) == at::kBFloat16) {
    subjects.push_back({backend->name() + "_in_bfloat16", backend, at::kBFloat16, /*rounds_every_factor=*/true});
  }
}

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

double EveryBackend::allowed_error(double of_plain) {
  return std::max(tolerance(type()), GetParam().rounds_every_factor ? 2 * of_plain : 0);
}

void EveryBackend::expect_as_defined(const Problem& problem, const Routing& routing) {
  const Results expected = defined_results(problem, routing);
  const auto actual = errors(run(problem, routing), expected);
  const auto plain = errors(defined_results(problem, routing, type()), expected);
  for (size_t i = 0; i < actual.size(); ++i) {
    // A plain version can give NaN, which must excuse nothing.
    EXPECT_LE(actual[i].second, std::min(0.02, allowed_error(plain[i].second))) << actual[i].first;
  }
  for (const Quantization mode : {Quantization::kInt8, Quantization::kFp8}) {
    EXPECT_LE(relative_error(output(problem, routing, mode), expected.out), output_tolerance(type(), mode))
        << quantization_name(mode);
  }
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

Results results_with_centroids(const Backend& backend, const Problem& problem, const Routing& routing) {
  const int64_t heads = problem.q.size(1);
  const CentroidWeights weights{at::tensor({0.7F, 1.2F}).narrow(0, 0, heads),
                                at::tensor({0.4F, -0.3F}).narrow(0, 0, heads)};
  const Inputs inputs = inputs_of(backend, problem, routing);
  poison_scratch_memory();
  const CentroidOutput result = backend.centroid(inputs, weights, Quantization::kNone, /*keep_contrast=*/true);
  EXPECT_TRUE(backend.centroid(inputs, weights, Quantization::kNone, /*keep_contrast=*/false).out.equal(result.out));
  poison_scratch_memory();
  const Gradients d = backend.centroid_backward(inputs, weights, result.contrast, problem.grad);
  return {result.out, d.q, d.k, d.v, d.alpha_logit};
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
