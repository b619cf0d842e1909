#include "worker/engine/commands/bench/attention.h"

#include <ATen/ATen.h>
#include <ATen/CPUGeneratorImpl.h>
#include <ATen/Parallel.h>
#include <spdlog/spdlog.h>

#include <fstream>
#include <numeric>

#include "base/error.h"
#include "base/stopwatch.h"
#include "kernels/composed/backend.h"
#include "kernels/cpu/instruction_sets.h"
#include "kernels/cpu/team.h"
#include "kernels/cuda/module.h"
#include "kernels/selection.h"
#include "worker/engine/device/gpu.h"

namespace sla2::bench {
namespace {

using kernels::Quantization;

/// Waits for the device before each reading.
class DeviceWatch {
 public:
  explicit DeviceWatch(at::Device device) : device_(device) { lap(); }

  double lap() {
    device::synchronize(device_);
    return stopwatch_.lap();
  }

 private:
  at::Device device_;
  Stopwatch stopwatch_;
};

/// Fills in what the options leave open, and opens the device.
AttentionOptions settle(AttentionOptions options) {
  const int gpus = options.device == "cpu" ? 0 : device::open_gpus();
  if (options.device.empty()) options.device = gpus > 0 ? "cuda:0" : "cpu";
  const at::Device device(options.device);
  if (device.is_cuda()) {
    if (device.index() >= gpus)
      throw InputError(fmt::format("--device is {}, but {} GPUs were found", options.device, gpus));
    device::use_gpu(device.index());
    // Dense attention at its fastest. Our kernels are deterministic either way.
    at::globalContext().setDeterministicAlgorithms(false, /*warn_only=*/false);
  }
  if (options.heads == 0) options.heads = device.is_cpu() ? 1 : 12;
  if (options.dtype.empty()) options.dtype = device.is_cpu() ? "float32" : "bfloat16";
  return options;
}

at::ScalarType type_of(const AttentionOptions& options) {
  if (options.dtype == "float32") return at::kFloat;
  return options.dtype == "float16" ? at::kHalf : at::kBFloat16;
}

const kernels::Backend& backend_for(const AttentionOptions& options) {
  return kernels::select_backend(options.device, options.dim, type_of(options));
}

struct Problem {
  at::Tensor q, k, v, grad, projection, alpha_logit;
};

Problem make_problem(const AttentionOptions& options, int64_t tokens) {
  const at::Device device(options.device);
  const at::Generator generator = at::detail::createCPUGenerator(/*seed_val=*/0);
  const auto random = [&] {
    return at::randn({1, options.heads, tokens, options.dim}, generator).to(type_of(options)).to(device);
  };
  return {random(),
          random(),
          random(),
          random(),
          at::eye(options.dim).repeat({options.heads, 1, 1}).to(device),
          at::zeros({options.heads, kernels::query_blocks(tokens)}).to(device)};
}

Time time_dense(const Problem& problem, bool backward) {
  const auto leaf = [&](const at::Tensor& x) { return x.detach().requires_grad_(backward); };
  DeviceWatch stopwatch(problem.q.device());
  const at::Tensor out = at::scaled_dot_product_attention(leaf(problem.q), leaf(problem.k), leaf(problem.v));
  Time time{.forward = stopwatch.lap()};
  if (backward) {
    out.backward(problem.grad);
    time.with_backward = time.forward + stopwatch.lap();
  }
  return time;
}

/// A processor may be several times slower in either type, so a short sequence decides.
std::string fastest_dense_dtype(AttentionOptions options) {
  constexpr int64_t kShort = 2048;
  if (options.device != "cpu") return options.dtype;
  const auto seconds_in = [&](const char* dtype) {
    options.dtype = dtype;
    const Problem problem = make_problem(options, kShort);
    return std::min(
        {time_dense(problem, false).forward, time_dense(problem, false).forward, time_dense(problem, false).forward});
  };
  return seconds_in("bfloat16") < seconds_in("float32") ? "bfloat16" : "float32";
}

/// It is not repeated once it has taken ten seconds, since on some processors one run takes minutes.
Time fastest_dense(const AttentionOptions& options, int64_t tokens) {
  constexpr double kPatience = 10;
  // ATen's first call sets itself up, which would count against a short sequence.
  time_dense(make_problem(options, kernels::kQueryBlock), options.backward);
  const Problem problem = make_problem(options, tokens);
  Time best = time_dense(problem, options.backward);
  for (int done = 1; done < options.repeats && done * best.with_backward.value_or(best.forward) < kPatience; ++done) {
    const Time time = time_dense(problem, options.backward);
    best = {std::min(best.forward, time.forward), std::min(best.with_backward, time.with_backward)};
  }
  return best;
}

Phases time_once(const kernels::Backend& backend, const Problem& p, int64_t keep, Quantization mode, bool backward) {
  Phases phases;
  DeviceWatch stopwatch(p.q.device());
  const kernels::Routing routing = kernels::whole_routing(backend.route(p.q, p.k, p.projection, p.projection, keep));
  phases.route = stopwatch.lap();
  const kernels::Inputs inputs{p.q, p.k, p.v, backend.key_mean(p.k), routing};
  phases.smooth = stopwatch.lap();
  const at::Tensor sparse = backend.forward(inputs, p.alpha_logit, mode, backward).sparse;
  const double fused = stopwatch.lap();
  if (backward) {
    backend.backward(inputs, sparse, p.alpha_logit, p.grad);
    phases.backward = stopwatch.lap();
  }
  // Tuned back ends mix as they go, so the sparse branch's part is found by running it alone.
  backend.sparse(inputs, mode);
  phases.sparse = std::min(fused, stopwatch.lap());
  phases.mix = fused - phases.sparse;
  return phases;
}

void keep_faster(Phases& best, const Phases& run) {
  const std::optional<double> backward = best.backward ? std::min(best.backward, run.backward) : run.backward;
  if (best.forward() == 0 || run.forward() < best.forward()) best = run;
  best.backward = backward;
}

double operations_per_second(double (*spin)(), kernels::cpu::ThreadSetup setup) {
  kernels::cpu::Team team(at::get_num_threads(), kernels::cpu::Workspace::of_this_thread(), setup);
  std::vector<double> operations(team.size());
  double best = 0;
  for (int repeat = 0; repeat < 4; ++repeat) {
    Stopwatch stopwatch;
    team.for_each(team.size(), [&](int64_t item, int64_t /*thread*/) { operations[item] = spin(); });
    best = std::max(best, std::reduce(operations.begin(), operations.end()) / stopwatch.lap());
  }
  return best;
}

/// Measures the peak again, and keeps the highest so far.
void raise_peak(AttentionTimes& times) {
  for (const kernels::cpu::InstructionSet& set : kernels::cpu::instruction_sets()) {
    if (set.name != times.kernel) continue;
    Peak& peak = times.peak ? *times.peak : times.peak.emplace();
    const auto raise = [&](double before, double (*spin)()) {
      return std::max(before, operations_per_second(spin, set.kernels->thread_setup));
    };
    peak.float32 = raise(peak.float32, set.kernels->spin_on_floats);
    peak.int8 = raise(peak.int8, set.kernels->spin_on_bytes);
    if (backend_for(times.options).product_type(type_of(times.options)) == at::kBFloat16) {
      peak.bfloat16 = raise(peak.bfloat16.value_or(0), set.kernels->in_bfloat16->spin_on_floats);
    }
  }
}

SparsityTimes time_sparsity(AttentionTimes& all, const Problem& problem, double sparsity) {
  const AttentionOptions& options = all.options;
  const kernels::Backend& tuned = backend_for(options);
  const kernels::Backend& composed = kernels::composed::backend();
  SparsityTimes times{sparsity, kernels::kept_blocks(kernels::key_blocks(problem.q.size(2)), sparsity)};
  if (&tuned != &composed) times.tuned = {{Quantization::kNone}, {Quantization::kInt8}, {Quantization::kFp8}};
  Phases of_composed;
  // The kernels and the peak take turns, so that a busy spell on the machine slows them alike.
  for (int repeat = 0; repeat < options.repeats; ++repeat) {
    keep_faster(of_composed, time_once(composed, problem, times.kept_blocks, Quantization::kNone, options.backward));
    for (auto& [mode, phases] : times.tuned) {
      keep_faster(phases, time_once(tuned, problem, times.kept_blocks, mode, options.backward));
      raise_peak(all);
    }
  }
  times.composed = of_composed.time();
  return times;
}

}  // namespace

std::string describe(c10::Device device) {
  if (device.is_cuda()) {
    const kernels::cuda::Gpu gpu = kernels::cuda::open_gpu(device);
    return fmt::format("{} (sm_{})", gpu.name, gpu.capability);
  }
  std::ifstream info("/proc/cpuinfo");
  for (std::string line; std::getline(info, line);) {
    const size_t colon = line.find(": ");
    if (line.starts_with("model name") && colon != std::string::npos) return line.substr(colon + 2);
  }
  return "an unnamed processor";
}

AttentionTimes time_attention(const AttentionOptions& wanted) {
  const AttentionOptions options = settle(wanted);
  AttentionTimes times{options, describe(options.device), at::get_num_threads(), backend_for(options).name()};
  for (const int64_t tokens : options.tokens) {
    const Problem problem = make_problem(options, tokens);
    SizeTimes& size = times.sizes.emplace_back(SizeTimes{tokens});
    if (options.dense) {
      spdlog::info("timing dense attention on {} tokens", tokens);
      AttentionOptions of_dense = options;
      size.dense_dtype = of_dense.dtype = fastest_dense_dtype(options);
      size.dense = fastest_dense(of_dense, tokens);
    }
    for (const double sparsity : options.sparsities) {
      spdlog::info("timing SLA2 on {} tokens at sparsity {}", tokens, sparsity);
      size.sparsities.push_back(time_sparsity(times, problem, sparsity));
    }
  }
  return times;
}

}  // namespace sla2::bench
