#include "kernels/norms/start_up_check.h"

#include <ATen/ATen.h>
#include <ATen/CPUGeneratorImpl.h>
#include <ATen/Parallel.h>
#include <c10/core/AutogradState.h>

#include <future>

#include "kernels/linear/int8_product.h"
#include "kernels/norms/stock.h"

namespace sla2::kernels::fused {
namespace {

struct Case {
  int64_t tokens;
  int64_t heads;
  at::ScalarType type;
  bool learns_vectors;
};

constexpr int64_t kHeadDim = 64;
constexpr double kEps = 1e-6;
// Wide enough for results that round the other way in bfloat16.
constexpr double kTolerance = 1e-2;

// The largest teams, with and without partial sums; and teams within a warp, with a ragged second run.
constexpr std::array kCases = {Case{2, cuda::norms::kWidestRow / kHeadDim, at::kBFloat16, true},
                               Case{2, cuda::norms::kWidestRow / kHeadDim, at::kBFloat16, false},
                               Case{cuda::norms::kSummedRows + 1, 2, at::kHalf, true}};

using Results = std::vector<std::pair<std::string, at::Tensor>>;

/// Without kernels, in stock ATen on the processor.
Results probe(const SharedKernels& kernels, const Case& sizes) {
  const at::Device device = kernels ? kernels->device() : at::kCPU;
  const at::Generator generator = at::detail::createCPUGenerator(/*seed_val=*/1);
  const auto random = [&](at::IntArrayRef shape, at::ScalarType type) {
    return at::randn(shape, generator, at::kFloat).to(type).to(device);
  };
  const int64_t width = sizes.heads * kHeadDim;
  const auto rows = [&](at::ScalarType type) { return random({1, sizes.tokens, width}, type); };
  const auto vector = [&] { return random({width}, at::kFloat).requires_grad_(sizes.learns_vectors); };

  const at::Tensor x = rows(at::kFloat).requires_grad_();
  const Branch branch{rows(sizes.type).requires_grad_(), vector()};
  const LayerNorm norm{vector(), vector(), kEps, sizes.type};
  const Stream stream = kernels ? add_and_norm(kernels, x, branch, norm) : stock::add_and_norm(x, branch, norm);
  const HeadNorm of_heads{sizes.heads, vector(),
                          at::view_as_complex(random({sizes.tokens, 1, kHeadDim / 2, 2}, at::kFloat)), kEps};
  const at::Tensor heads =
      kernels ? normalize_heads(kernels, stream.normed, of_heads) : stock::normalize_heads(stream.normed, of_heads);
  const at::Tensor of_sum = stream.sum * rows(at::kFloat);
  (of_sum.sum() + (heads * random(heads.sizes(), at::kFloat)).sum()).backward();

  Results results = {{"the sum", stream.sum},
                     {"the layer norm", stream.normed},
                     {"the norm of the heads", heads},
                     {"the gradient of the stream", x.grad()},
                     {"the gradient of the branch", branch.values.grad()}};
  const auto [codes, scales] = int8::round_rows(kernels.get(), rows(sizes.type)[0]);
  const at::Tensor restored = at::empty_like(codes, sizes.type);
  const at::Tensor offsets = random({width}, at::kFloat);
  int8::scale_sums(kernels.get(), codes.to(at::kInt), scales, offsets, offsets, restored);
  results.emplace_back("a row in 8 bits", restored);
  if (sizes.learns_vectors) {
    results.insert(results.end(), {{"the gradient of the gate", branch.gate.grad()},
                                   {"the gradient of the weight", norm.weight.grad()},
                                   {"the gradient of the bias", norm.bias.grad()},
                                   {"the gradient of the heads' weight", of_heads.weight.grad()}});
  }
  return results;
}

std::optional<std::string> compare_all(const SharedKernels& kernels) {
  at::init_num_threads();
  // The caller may be autograd's own thread for that GPU, and it is waiting.
  c10::AutogradState::get_tls_state().set_multithreading_enabled(false);
  for (const Case& sizes : kCases) {
    const Results expected = probe(nullptr, sizes);
    const Results actual = probe(kernels, sizes);
    for (size_t i = 0; i < expected.size(); ++i) {
      const at::Tensor right = expected[i].second.detach().to(at::kFloat);
      const auto error = ((actual[i].second.detach().cpu() - right).norm() / right.norm()).item<double>();
      if (std::isnan(error) || error > kTolerance) {
        return c10::str("at a width of ", sizes.heads * kHeadDim, " in ", sizes.type, ", ", expected[i].first,
                        " differs from stock ATen's by ", error, " of its norm");
      }
    }
  }
  return std::nullopt;
}

}  // namespace

std::optional<std::string> find_mismatch(const SharedKernels& kernels) {
  // The caller may be without gradients, or under autocast. Those are settings of its thread.
  return std::async(std::launch::async, [&] { return compare_all(kernels); }).get();
}

}  // namespace sla2::kernels::fused
