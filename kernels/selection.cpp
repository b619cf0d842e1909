#include "kernels/selection.h"

#include <ATen/ATen.h>
#include <ATen/CPUGeneratorImpl.h>
#include <ATen/Parallel.h>

#include <cstdlib>
#include <future>
#include <stdexcept>

#include "kernels/attention.h"
#include "kernels/composed/backend.h"
#include "kernels/cpu/backend.h"
#include "kernels/cpu/instruction_sets.h"

namespace sla2::kernels {
namespace {

// The start-up check's problem: small, with a ragged last block of each kind, and work for both branches.
constexpr int64_t kProbeTokens = 200;
constexpr int64_t kProbeKeep = 2;

// Wide enough for codes that round the other way, and for a caller who has let ATen's products use bfloat16.
constexpr double kProbeTolerance = 1e-2;

using Results = std::vector<std::pair<std::string, at::Tensor>>;

Results probe(const Backend& backend, int64_t dim) {
  const at::Generator generator = at::detail::createCPUGenerator(/*seed_val=*/1);
  const auto random = [&](at::IntArrayRef shape) { return at::randn(shape, generator, at::kFloat); };
  const std::vector<at::Tensor> x = random({4, 1, 1, kProbeTokens, dim}).unbind();
  const std::vector<at::Tensor> proj = random({2, 1, dim, dim}).unbind();
  const at::Tensor alpha_logit = random({1, query_blocks(kProbeTokens)});

  const at::Tensor blocks = backend.route(x[0], x[1], proj[0], proj[1], kProbeKeep);
  const Inputs inputs{
      x[0], x[1], x[2], backend.key_mean(x[1]), {blocks, at::full(blocks.sizes().slice(0, 3), kProbeKeep, at::kInt)}};
  const at::Tensor sparse = backend.sparse(inputs, Quantization::kNone).values;
  const Gradients gradients = backend.backward(inputs, sparse, alpha_logit, x[3]);
  return {{"the routing", blocks.to(at::kFloat)},
          {"the sparse branch", sparse},
          {"the int8 sparse branch", backend.sparse(inputs, Quantization::kInt8).values},
          {"the fp8 sparse branch", backend.sparse(inputs, Quantization::kFp8).values},
          {"the output", backend.mix(inputs, sparse, alpha_logit)},
          {"the gradient of q", gradients.q},
          {"the gradient of k", gradients.k},
          {"the gradient of v", gradients.v},
          {"the gradient of alpha_logit", gradients.alpha_logit}};
}

std::optional<std::string> compare_with_composed(const Backend& backend) {
  at::init_num_threads();
  for (const int64_t dim : {64, 128}) {
    if (!backend.serves(at::kCPU, dim)) continue;
    const Results expected = probe(composed::backend(), dim);
    const Results actual = probe(backend, dim);
    for (size_t i = 0; i < expected.size(); ++i) {
      const auto& [what, right] = expected[i];
      const auto error = ((actual[i].second - right).norm() / right.norm()).item<double>();
      if (std::isnan(error) || error > kProbeTolerance) {
        return c10::str("with heads of ", dim, ", ", what, " differs from composed's by ", error, " of its norm");
      }
    }
  }
  return std::nullopt;
}

const Backend& named_backend(const std::vector<Candidate>& candidates, std::string_view wanted) {
  if (wanted == composed::backend().name()) return composed::backend();
  const std::string setting = c10::str("SLA2_KERNEL is '", wanted, "', ");
  std::string usable;
  for (const Candidate& candidate : candidates) {
    if (candidate.runs_here) usable += candidate.backend->name() + ", ";
  }
  usable = ". This machine can run " + usable + composed::backend().name();

  const auto found = std::ranges::find(candidates, wanted, [](const Candidate& c) { return c.backend->name(); });
  if (found == candidates.end()) throw std::invalid_argument(setting + "which is no back end" + usable);
  if (!found->runs_here) throw std::invalid_argument(setting + "whose instructions this processor lacks" + usable);
  if (const auto mismatch = find_mismatch(*found->backend)) {
    throw std::invalid_argument(setting + "which failed its start-up check: " + *mismatch);
  }
  return *found->backend;
}

const Backend& process_backend() {
  static const Backend& chosen = []() -> const Backend& {
    const char* wanted = std::getenv("SLA2_KERNEL");
    return choose_backend(tuned_backends(), wanted == nullptr ? "" : wanted);
  }();
  return chosen;
}

}  // namespace

std::optional<std::string> find_mismatch(const Backend& backend) {
  // The caller may be under autocast or a tracer. Those are settings of its thread, and must not touch the check.
  return std::async(std::launch::async, [&] { return compare_with_composed(backend); }).get();
}

const Backend& choose_backend(const std::vector<Candidate>& candidates, std::string_view wanted) {
  if (!wanted.empty()) return named_backend(candidates, wanted);
  for (const Candidate& candidate : candidates) {
    if (!candidate.runs_here) continue;
    const std::optional<std::string> mismatch = find_mismatch(*candidate.backend);
    if (!mismatch) return *candidate.backend;
    TORCH_WARN("sla2: the ", candidate.backend->name(),
               " kernel failed its start-up check, so a slower one is used: ", *mismatch);
  }
  return composed::backend();
}

const std::vector<Candidate>& tuned_backends() {
  static const std::vector<Candidate> candidates = [] {
    std::vector<Candidate> all;
    for (const cpu::InstructionSet& set : cpu::instruction_sets()) {
      all.push_back({cpu::make_backend(set.name, *set.kernels), set.runs_here});
    }
    return all;
  }();
  return candidates;
}

const Backend& select_backend(at::Device device, int64_t head_dim) {
  const Backend& chosen = process_backend();
  return chosen.serves(device, head_dim) ? chosen : composed::backend();
}

std::string kernel_name() { return process_backend().name(); }

std::string kernel_name(at::Device device, int64_t head_dim) { return select_backend(device, head_dim).name(); }

}  // namespace sla2::kernels
