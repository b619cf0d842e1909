#include "worker/engine/commands/selftest/operator_checks.h"

#include <ATen/ATen.h>
#include <c10/core/StreamGuard.h>
#include <c10/core/impl/VirtualGuardImpl.h>
#include <fmt/format.h>

#include "kernels/attention.h"
#include "kernels/composed/backend.h"
#include "kernels/cuda/module.h"
#include "kernels/reference/definition.h"
#include "kernels/selection.h"

namespace sla2::selftest {
namespace {

using namespace kernels;
using namespace kernels::reference;

/// Over the tests' tolerances, since tensor cores round their sums in ways that NVIDIA does not specify.
constexpr double kMargin = 1.5;

/// Against composed in the same mode. 16-bit inputs often fall midway between two codes, and the last bit of the step
/// then decides. That alone changes the result by about 3e-3, and quantizing itself by 2e-2 or more.
constexpr double kRoundingTolerance = 1e-2;

/// A plain version can give NaN, which must excuse nothing.
constexpr double kMostExcused = 0.02;

constexpr int64_t kTokensAt480p = 32'760;

constexpr std::array kQuantized = {Quantization::kInt8, Quantization::kFp8};

/// Keeps the error that came nearest to its limit, and throws at one that is over.
class Worst {
 public:
  void add(const std::string& what, double error, double limit) {
    const std::string text = fmt::format("{} is off by {:.1e} (limit {:.1e})", what, error, limit);
    if (error > limit) throw std::runtime_error(text);
    if (error / limit < share_) return;
    share_ = error / limit;
    text_ = text;
  }

  /// An error may also be twice that of `plain`, if that is given.
  void add(const std::string& where, const Results& actual, const Results& expected,
           const std::optional<Results>& plain = std::nullopt) {
    const auto found = errors(actual, expected);
    const auto of_plain = errors(plain.value_or(expected), expected);
    for (size_t i = 0; i < found.size(); ++i) {
      const double excused = std::min(2 * of_plain[i].second, kMostExcused);
      add(found[i].first + where, found[i].second, std::max(kMargin * tolerance(actual.out.scalar_type()), excused));
    }
  }

  const std::string& text() const { return text_; }

 private:
  double share_ = 0;
  std::string text_;
};

/// q, k and v become views of one [batch, tokens, 3, heads, dim], as a linear layer writes it.
Problem moved(const Problem& p, at::Device device) {
  const at::Tensor fused = at::stack({p.q, p.k, p.v}).permute({1, 3, 0, 2, 4}).contiguous().to(device);
  const auto part = [&](int64_t i) { return fused.select(2, i).transpose(1, 2); };
  return {part(0),          part(1), part(2), p.proj_q.to(device), p.proj_k.to(device), p.alpha_logit.to(device),
          p.grad.to(device)};
}

Routing route_with(const Backend& backend, const Problem& p, int64_t keep) {
  return whole_routing(backend.route(p.q, p.k, p.proj_q, p.proj_k, keep));
}

Results on_processor(const Results& x) {
  return {x.out.cpu(), x.d_q.cpu(), x.d_k.cpu(), x.d_v.cpu(), x.d_alpha_logit.cpu()};
}

Results results_of(const Backend& backend, const Problem& p, const Inputs& inputs, Quantization mode) {
  const auto [out, sparse] = backend.forward(inputs, p.alpha_logit, mode, /*keep_sparse=*/true);
  const Gradients d = backend.backward(inputs, sparse, p.alpha_logit, p.grad);
  return on_processor({out, d.q, d.k, d.v, d.alpha_logit});
}

std::string against_definition(const Backend& backend, at::Device device, int64_t dim, at::ScalarType type) {
  Worst worst;
  Worst quantized;
  for (const auto& [tokens, batch, heads] : {std::array{1, 1, 1}, {65, 2, 2}, {193, 1, 1}, {330, 1, 1}}) {
    const std::string where = fmt::format(" at {} tokens", tokens);
    const Problem problem = random_problem(tokens, dim, type, batch, heads);
    const int64_t keep = kept_blocks(key_blocks(tokens), 0.5);
    const Routing defined = whole_routing(defined_routing(problem, keep));
    const Results expected = defined_results(problem, defined);

    const Problem p = moved(problem, device);
    const Inputs inputs{p.q, p.k, p.v, backend.key_mean(p.k), route_with(backend, p, keep)};
    if (!inputs.routing.blocks.cpu().equal(defined.blocks)) throw std::runtime_error("the routing differs" + where);
    // A processor that multiplies in 16 bits rounds every factor to them, as a plain version does.
    std::optional<Results> plain;
    if (device.is_cpu() && backend.product_type(type) == type) plain = defined_results(problem, defined, type);
    worst.add(where, results_of(backend, p, inputs, Quantization::kNone), expected, plain);
    for (const Quantization mode : kQuantized) {
      const at::Tensor out = backend.forward(inputs, p.alpha_logit, mode, /*keep_sparse=*/false).out.cpu();
      quantized.add(fmt::format("the {} output{}", quantization_name(mode), where), relative_error(out, expected.out),
                    output_tolerance(type, mode));
    }
  }
  return fmt::format("at worst, {}, and {}", worst.text(), quantized.text());
}

void require_identical(const Results& first, const Results& second, const char* message) {
  for (const auto member : {&Results::out, &Results::d_q, &Results::d_k, &Results::d_v, &Results::d_alpha_logit}) {
    if (!(first.*member).equal(second.*member)) throw std::runtime_error(message);
  }
}

std::string on_long_heads(const Backend& backend, at::Device device, int64_t tokens) {
  // At 480p, 14 heads are more than a GPU's linear branch takes at a time.
  const Problem p = moved(random_problem(tokens, 128, at::kBFloat16, 1, tokens < kTokensAt480p ? 1 : 14), device);
  const int64_t keep = std::max<int64_t>(3, kept_blocks(key_blocks(tokens), 0.97));
  const Routing routing = route_with(backend, p, keep);
  const Inputs inputs{p.q, p.k, p.v, backend.key_mean(p.k), routing};
  const Backend& peer = composed::backend();
  // Among so many scores, a few nearly tie.
  const auto agreed = (routing.blocks == route_with(peer, p, keep).blocks).all(3).to(at::kFloat).mean().item<double>();
  if (agreed < 0.99) throw std::runtime_error(fmt::format("only {:.1f}% of the routing is composed's", 100 * agreed));
  const Inputs wide{p.q.to(at::kFloat), p.k.to(at::kFloat), p.v.to(at::kFloat), peer.key_mean(p.k), routing};

  Worst worst;
  Worst quantized;
  const Results results = results_of(backend, p, inputs, Quantization::kNone);
  worst.add("", results, results_of(peer, p, wide, Quantization::kNone));
  for (const Quantization mode : kQuantized) {
    const at::Tensor values = backend.sparse(inputs, mode).values;
    quantized.add(fmt::format("the {} sparse branch", quantization_name(mode)),
                  relative_error(values, peer.sparse(wide, mode).values), kRoundingTolerance);
    if (!values.equal(backend.sparse(inputs, mode).values)) throw std::runtime_error("two quantized runs differ");
  }
  require_identical(results, results_of(backend, p, inputs, Quantization::kNone), "two runs differ");
  return fmt::format("two runs are identical; at worst, {}, and {}", worst.text(), quantized.text());
}

Results through_autograd(const Problem& p) {
  const auto leaf = [](const at::Tensor& x) { return x.clone().requires_grad_(); };
  const std::array x = {leaf(p.q), leaf(p.k), leaf(p.v), leaf(p.alpha_logit)};
  const at::Tensor out = attention(x[0], x[1], x[2], p.proj_q, p.proj_k, x[3], 0.5, native_quantization(p.q.device()));
  out.backward(p.grad);
  return on_processor({out.detach(), x[0].grad(), x[1].grad(), x[2].grad(), x[3].grad()});
}

std::string on_another_stream(at::Device device, bool small) {
  const Problem p = moved(random_problem(330, 128, at::kBFloat16), device);
  const Results expected = through_autograd(p);
  const c10::StreamGuard guard(c10::impl::VirtualGuardImpl(device.type()).getNewStream(device));
  // This holds the stream up, so that a kernel on another would start before its inputs were there.
  const int64_t size = small || device.is_cpu() ? 64 : 8192;
  const at::Tensor ballast = at::ones({size, size}, at::TensorOptions(device));
  ballast.mm(ballast);
  require_identical(through_autograd(p), expected, "the results differ from those on the default stream");
  return "identical to the default stream";
}

struct LastWarning : c10::WarningHandler {
  void process(const c10::Warning& warning) override { message = warning.msg(); }

  std::string message;
};

std::string chosen_backend(at::Device device) {
  LastWarning warning;
  const c10::WarningUtils::WarningHandlerGuard guard(&warning);
  std::string name = kernel_name(device, 128);
  if (!warning.message.empty()) throw std::runtime_error(warning.message);
  if (device.is_cuda() && name != "cuda") throw std::runtime_error("SLA2_KERNEL chose the " + name + " back end");
  return name;
}

}  // namespace

std::vector<Check> check_backend(const Backend& backend, at::Device device, int64_t long_tokens) {
  std::vector<Check> checks;
  for (const int64_t dim : {64, 128}) {
    for (const auto& [type, name] : {std::pair{at::kBFloat16, "bfloat16"}, {at::kHalf, "float16"}}) {
      checks.push_back(run_check(fmt::format("heads of {} in {}", dim, name),
                                 [&] { return against_definition(backend, device, dim, type); }));
    }
  }
  checks.push_back(run_check(fmt::format("heads of {} tokens", long_tokens),
                             [&] { return on_long_heads(backend, device, long_tokens); }));
  return checks;
}

std::vector<Check> check_operator(at::Device device, bool small) {
  std::vector<Check> checks = {run_check("start-up check", [&] { return chosen_backend(device); })};
  if (!checks.front().passed && !device.is_cuda()) return checks;
  // Kernels that were not taken are checked all the same, to show which part is at fault.
  const auto of_gpu = device.is_cuda() ? kernels::cuda::open_gpu(device).backend : nullptr;
  const Backend& backend = of_gpu ? *of_gpu : select_backend(device, 128, at::kBFloat16);
  const int64_t usual_tokens = device.is_cpu() ? 2'100 : kTokensAt480p;
  std::ranges::move(check_backend(backend, device, small ? 520 : usual_tokens), std::back_inserter(checks));
  checks.push_back(run_check("autograd on another stream", [&] { return on_another_stream(device, small); }));
  return checks;
}

}  // namespace sla2::selftest
