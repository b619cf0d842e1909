#include "kernels/selection.h"

#include <ATen/ATen.h>

#include <cstdlib>
#include <mutex>
#include <set>
#include <stdexcept>

#include "kernels/attention.h"
#include "kernels/composed/backend.h"
#include "kernels/cpu/backend.h"
#include "kernels/cpu/instruction_sets.h"
#include "kernels/cuda/module.h"
#include "kernels/norms/start_up_check.h"
#include "kernels/start_up_check.h"

namespace sla2::kernels {
namespace {

/// The name in SLA2_KERNEL that makes a GPU's fallback an error. It leaves the processor's choice open.
constexpr std::string_view kCuda = "cuda";

constexpr size_t kMostGpus = size_t{std::numeric_limits<c10::DeviceIndex>::max()} + 1;

const std::string& wanted_kernel() {
  static const std::string wanted = [] {
    const char* setting = std::getenv("SLA2_KERNEL");
    return setting == nullptr ? "" : setting;
  }();
  return wanted;
}

/// The message, without the backtrace that LibTorch adds.
std::string reason(const std::exception& error) {
  const auto* of_torch = dynamic_cast<const c10::Error*>(&error);
  return of_torch == nullptr ? error.what() : of_torch->what_without_backtrace();
}

/// cuBLAS and the loading of kernels allocate outside LibTorch's allocator, and throw plain errors.
bool is_lack_of_memory(const std::exception& error) {
  const std::string message = reason(error);
  return dynamic_cast<const c10::OutOfMemoryError*>(&error) != nullptr ||
         message.find("out of memory") != std::string::npos || message.find("ALLOC_FAILED") != std::string::npos;
}

/// After an illegal address, a GPU refuses all further work of the process.
bool still_works(at::Device device) {
  try {
    at::zeros({1}, device).cpu();
    return true;
  } catch (const c10::Error&) {
    return false;
  }
}

/// What `open` gives, if `check` finds no mismatch in it. `otherwise` begins the warning.
template <class Kernels, class Check>
Kernels open_and_check(at::Device device, const std::function<Kernels()>& open, const Check& check, bool demanded,
                       const char* otherwise) {
  Kernels kernels;
  std::string fault;
  try {
    kernels = open();
    const std::optional<std::string> mismatch = check(kernels);
    if (!mismatch) return kernels;
    fault = "failed their start-up check on " + device.str() + ": " + *mismatch;
  } catch (const std::exception& error) {
    // That says nothing of the kernels, and must not cost the rest of the run their speed.
    if (is_lack_of_memory(error)) throw;
    fault = "cannot run on " + device.str() + ": " + reason(error);
  }
  if (kernels && !still_works(device)) {
    throw std::runtime_error("sla2: the cuda kernels " + fault +
                             "\nThis process can no longer use that GPU. SLA2_KERNEL=composed leaves the kernels out");
  }
  if (demanded) throw std::invalid_argument("SLA2_KERNEL is 'cuda', but those kernels " + fault);
  TORCH_WARN("sla2: ", otherwise, " ", fault);
  return nullptr;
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
  if (const auto mismatch = find_mismatch(*found->backend, at::kCPU)) {
    throw std::invalid_argument(setting + "which failed its start-up check: " + *mismatch);
  }
  return *found->backend;
}

const Backend& processor_backend() {
  static const Backend& chosen = choose_backend(tuned_backends(), wanted_kernel() == kCuda ? "" : wanted_kernel());
  return chosen;
}

const Backend& gpu_backend(at::Device device, int64_t head_dim, at::ScalarType type) {
  struct Choice {
    std::mutex mutex;
    std::optional<std::shared_ptr<const Backend>> backend;
    std::set<std::pair<int64_t, at::ScalarType>> warned_of;
  };
  static std::array<Choice, kMostGpus> choices;

  device.set_index(std::max<c10::DeviceIndex>(device.index(), 0));
  Choice& choice = choices.at(device.index());
  const std::scoped_lock lock(choice.mutex);
  const bool demanded = wanted_kernel() == kCuda;
  if (!choice.backend) {
    choice.backend = choose_gpu_backend(device, [&] { return cuda::open_gpu(device).backend; }, demanded);
  }
  const Backend* backend = choice.backend->get();
  if (backend == nullptr) return composed::backend();
  if (backend->serves(device, head_dim, type)) return *backend;
  if (choice.warned_of.emplace(head_dim, type).second) {
    TORCH_WARN("sla2: heads of ", head_dim, " in ", type, " on ", device, " go to the composed back end, which is ",
               "far slower. The cuda kernels take heads of 64 and 128, in bfloat16 and float16");
  }
  return composed::backend();
}

}  // namespace

const Backend& choose_backend(const std::vector<Candidate>& candidates, std::string_view wanted) {
  if (!wanted.empty()) return named_backend(candidates, wanted);
  for (const Candidate& candidate : candidates) {
    if (!candidate.runs_here) continue;
    const std::optional<std::string> mismatch = find_mismatch(*candidate.backend, at::kCPU);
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
      if (set.is_withheld) {
        TORCH_WARN("sla2: this processor has ", set.name, ", but Linux refuses this process its use");
      }
      all.push_back({cpu::make_backend(set.name, *set.kernels), set.runs_here});
    }
    return all;
  }();
  return candidates;
}

std::shared_ptr<const Backend> choose_gpu_backend(at::Device device,
                                                  const std::function<std::shared_ptr<const Backend>()>& open,
                                                  bool demanded) {
  const auto check = [&](const std::shared_ptr<const Backend>& backend) { return find_mismatch(*backend, device); };
  return open_and_check(device, open, check, demanded,
                        "the composed back end is used, which is far slower, because the cuda kernels");
}

fused::SharedKernels choose_norm_kernels(at::Device device, const std::function<fused::SharedKernels()>& open,
                                         bool demanded) {
  return open_and_check(device, open, fused::find_mismatch, demanded,
                        "the norms are left unfused, which is slower, because their kernels");
}

fused::SharedKernels select_norm_kernels(at::Device device) {
  if (device.is_cpu() && processor_kernels() != nullptr) {
    static const fused::SharedKernels of_processor =
        choose_norm_kernels(device, [] { return fused::on_processor(*processor_kernels()); }, /*demanded=*/false);
    return of_processor;
  }
  if (!device.is_cuda() || wanted_kernel() == composed::backend().name()) return nullptr;
  struct Choice {
    std::mutex mutex;
    std::optional<fused::SharedKernels> kernels;
  };
  static std::array<Choice, kMostGpus> choices;

  device.set_index(std::max<c10::DeviceIndex>(device.index(), 0));
  Choice& choice = choices.at(device.index());
  const std::scoped_lock lock(choice.mutex);
  if (!choice.kernels) {
    choice.kernels = choose_norm_kernels(
        device, [&] { return fused::on_gpu(cuda::open_gpu(device).launcher); }, wanted_kernel() == kCuda);
  }
  return *choice.kernels;
}

const Backend& select_backend(at::Device device, int64_t head_dim, at::ScalarType type) {
  // On any device, so that a misspelt SLA2_KERNEL is refused.
  const Backend& of_processor = processor_backend();
  if (device.is_cuda() && wanted_kernel() != composed::backend().name()) return gpu_backend(device, head_dim, type);
  return of_processor.serves(device, head_dim, type) ? of_processor : composed::backend();
}

const cpu::Kernels* processor_kernels() {
  static const cpu::Kernels* const chosen = []() -> const cpu::Kernels* {
    for (const cpu::InstructionSet& set : cpu::instruction_sets()) {
      if (set.name == kernel_name()) return set.kernels;
    }
    return nullptr;
  }();
  return chosen;
}

std::string kernel_name() { return processor_backend().name(); }

std::string kernel_name(at::Device device, int64_t head_dim, at::ScalarType type) {
  return select_backend(device, head_dim, type).name();
}

Quantization native_quantization(at::Device device) {
  if (!device.is_cuda()) return Quantization::kInt8;
  try {
    return cuda::fastest_quantization(cuda::open_gpu(device).capability);
  } catch (const std::exception& error) {
    TORCH_WARN("sla2: int8 is chosen, because the kind of ", device, " is unknown: ", reason(error));
    return Quantization::kInt8;
  }
}

}  // namespace sla2::kernels
