#include "kernels/start_up_check.h"

#include <ATen/ATen.h>
#include <ATen/CPUGeneratorImpl.h>
#include <ATen/Parallel.h>

#include <future>

#include "kernels/composed/backend.h"

namespace sla2::kernels {
namespace {

// The problem is small. It has a ragged last block of each kind, work for both branches, and enough kept blocks for a
// GPU to use a buffer twice.
constexpr int64_t kTokens = 270;
constexpr int64_t kKeep = 3;
constexpr int64_t kFewKeys = 70;
constexpr int64_t kFewQueries = 140;

// Wide enough for 16-bit products, for codes that round the other way, and for a caller who has let ATen's products
// use bfloat16.
constexpr double kTolerance = 1e-2;

using Results = std::vector<std::pair<std::string, at::Tensor>>;

Results probe(const Backend& backend, at::Device device, int64_t dim, at::ScalarType type, bool with_centroids) {
  const at::Generator generator = at::detail::createCPUGenerator(/*seed_val=*/1);
  const auto random = [&](at::IntArrayRef shape) { return at::randn(shape, generator, at::kFloat).to(device); };
  const std::vector<at::Tensor> x = random({4, 1, 1, kTokens, dim}).to(type).unbind();
  const std::vector<at::Tensor> proj = random({2, 1, dim, dim}).unbind();
  const at::Tensor alpha_logit = random({1, query_blocks(kTokens)});

  const at::Tensor blocks = backend.route(x[0], x[1], proj[0], proj[1], kKeep);
  const Inputs inputs{x[0], x[1], x[2], backend.key_mean(x[1]), whole_routing(blocks)};
  const auto [sparse, log_sum_exp] = backend.sparse(inputs, Quantization::kNone);
  const Gradients gradients = backend.backward(inputs, sparse, alpha_logit, x[3]);
  const MixedOutput int8 = backend.forward(inputs, alpha_logit, Quantization::kInt8, /*keep_sparse=*/true);
  const SparseOutput upstream{x[3].to(at::kFloat), random({1, 1, kTokens})};
  // This runs the code of the backward pass above, so one kept block is enough.
  const Inputs narrow{x[0], x[1], x[2], inputs.key_mean, whole_routing(blocks.narrow(3, 0, 1))};
  const Gradients alone = backend.sparse_backward(narrow, upstream);
  const BiasedInputs few{x[0].narrow(2, 0, kFewQueries), random({1, 1, kFewKeys, dim}), random({1, 1, kFewKeys, dim}),
                         random({1, 1, query_blocks(kFewQueries), kFewKeys})};
  const Gradients of_few = backend.biased_backward(
      few, {upstream.values.narrow(2, 0, kFewQueries), upstream.log_sum_exp.narrow(2, 0, kFewQueries)});
  Results results = {{"the routing", blocks},
                     {"the sparse branch", sparse},
                     {"the int8 sparse branch", int8.sparse},
                     {"the fp8 sparse branch", backend.sparse(inputs, Quantization::kFp8).values},
                     {"the int8 output", int8.out},
                     {"the gradient of q", gradients.q},
                     {"the gradient of k", gradients.k},
                     {"the gradient of v", gradients.v},
                     {"the gradient of alpha_logit", gradients.alpha_logit},
                     {"the log-sum-exp", log_sum_exp},
                     {"the sparse branch's gradient of q", alone.q},
                     {"the sparse branch's gradient of k", alone.k},
                     {"the biased branch", backend.biased(few).values},
                     {"the biased branch's gradient of q", of_few.q},
                     {"the biased branch's gradient of k", of_few.k}};
  if (with_centroids) {
    const CentroidWeights weights{at::full({1}, 0.7F), at::full({1}, 0.4F)};
    const CentroidOutput mixed = backend.centroid(narrow, weights, Quantization::kNone, /*keep_contrast=*/true);
    const Gradients d = backend.centroid_backward(narrow, weights, mixed.contrast, x[3]);
    results.insert(results.end(), {{"the output with centroids", mixed.out},
                                   {"the centroid tail's gradient of q", d.q},
                                   {"the centroid tail's gradient of k", d.k},
                                   {"the centroid tail's gradient of v", d.v}});
  }
  return results;
}

std::optional<std::string> compare(const Backend& backend, at::Device device, int64_t dim, at::ScalarType type) {
  // A GPU makes the centroid tail of the kernels that are probed anyway.
  const bool with_centroids = device.is_cpu();
  // On the processor, since a caller who allows TF32 would change composed's codes on a GPU.
  const Results expected = probe(composed::backend(), at::kCPU, dim, type, with_centroids);
  const Results actual = probe(backend, device, dim, type, with_centroids);
  for (size_t i = 0; i < expected.size(); ++i) {
    const at::Tensor right = expected[i].second.to(at::kFloat);
    const auto error = ((actual[i].second.cpu() - right).norm() / right.norm()).item<double>();
    if (std::isnan(error) || error > kTolerance) {
      return c10::str("with heads of ", dim, " in ", type, ", ", expected[i].first, " differs from composed's by ",
                      error, " of its norm");
    }
  }
  return std::nullopt;
}

std::optional<std::string> compare_all(const Backend& backend, at::Device device) {
  at::init_num_threads();
  for (const int64_t dim : {64, 128}) {
    for (const at::ScalarType type : {at::kFloat, at::kBFloat16, at::kHalf}) {
      // Inputs that are widened for the products run the code of the wider type.
      if (!backend.serves(device, dim, type) || backend.product_type(type) != type) continue;
      if (auto mismatch = compare(backend, device, dim, type)) return mismatch;
    }
  }
  return std::nullopt;
}

}  // namespace

std::optional<std::string> find_mismatch(const Backend& backend, at::Device device) {
  // The caller may be under autocast or a tracer. Those are settings of its thread, and must not touch the check.
  return std::async(std::launch::async, [&] { return compare_all(backend, device); }).get();
}

}  // namespace sla2::kernels
