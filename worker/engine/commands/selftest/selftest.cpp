#include "worker/engine/commands/selftest/selftest.h"

#include <dlfcn.h>
#include <spdlog/spdlog.h>
#include <torch/headeronly/version.h>

#include <fstream>
#include <nlohmann/json.hpp>

#include "worker/engine/commands/bench/attention_report.h"
#include "worker/engine/commands/selftest/collective_check.h"
#include "worker/engine/commands/selftest/operator_checks.h"
#include "worker/engine/device/gpu.h"

namespace sla2::selftest {
namespace {

using Json = nlohmann::ordered_json;

/// The report in both forms, as it grows.
class Findings {
 public:
  void note(const char* key, const std::string& value) {
    json_[key] = value;
    text_ += fmt::format("{}: {}\n", key, value);
  }

  /// `where` is a device, or "all".
  void add(const std::string& where, const Check& check) {
    json_["checks"].push_back(
        {{"device", where}, {"name", check.name}, {"passed", check.passed}, {"detail", check.detail}});
    text_ += fmt::format("{:<6} {:<7} {}: {}\n", check.passed ? "ok" : "FAILED", where, check.name, check.detail);
    failures_ += check.passed ? 0 : 1;
  }

  void add(const bench::AttentionTimes& times) {
    json_["benchmarks"].push_back(Json::parse(bench::to_json(times)));
    tables_ += '\n' + bench::to_table(times);
  }

  void leave_a_line() { text_ += '\n'; }

  Report report(bool as_json) {
    json_["passed"] = failures_ == 0;
    if (as_json) return {json_.dump(2, ' ', false, Json::error_handler_t::replace) + '\n', failures_};
    const std::string verdict =
        failures_ == 0 ? "All checks passed." : fmt::format("{} of the checks failed.", failures_);
    return {fmt::format("{}{}\n{}\n", text_, tables_, verdict), failures_};
  }

 private:
  Json json_ = {{"version", 1}};
  std::string text_;
  std::string tables_;
  int failures_ = 0;
};

std::string driver_version() {
  std::string line;
  std::getline(std::ifstream("/proc/driver/nvidia/version"), line);
  return line.empty() ? "none" : line;
}

/// A driver that is too old for LibTorch looks like a machine without GPUs.
bool should_have_gpus() {
  const char* visible = std::getenv("CUDA_VISIBLE_DEVICES");
  if (visible != nullptr && *visible == '\0') return false;
  return driver_version() != "none" || dlopen("libcuda.so.1", RTLD_LAZY) != nullptr;
}

/// One layer of the 1.3B model at 480p on a GPU, and something quick on a processor.
bench::AttentionOptions benchmark_on(at::Device device) {
  return {.device = device.str(), .tokens = {device.is_cpu() ? 2'048 : 32'760}, .sparsities = {0.97}};
}

}  // namespace

Report run_selftest(const Options& options) {
  const int gpus = device::open_gpus();
  std::vector<at::Device> devices;
  devices.reserve(gpus);
  for (int index = 0; index < gpus; ++index) devices.emplace_back(at::kCUDA, index);
  if (gpus == 0) devices.emplace_back(at::kCPU);

  Findings findings;
  findings.note("sla2", SLA2_VERSION);
  findings.note("libtorch", TORCH_VERSION);
  findings.note("driver", driver_version());
  findings.note("gpus", gpus == 0 ? "none, so the processor is checked" : std::to_string(gpus));
  findings.leave_a_line();
  if (gpus == 0 && should_have_gpus()) {
    findings.add("all", run_check("NVIDIA's driver is there, but no GPU opens", []() -> std::string {
                   throw std::runtime_error("LibTorch cannot use " + bench::describe({at::kCUDA, 0}));
                 }));
  }
  for (const at::Device device : devices) {
    spdlog::info("checking the operator on {}", device.str());
    const Check opened = run_check("device", [&] {
      if (device.is_cuda()) device::use_gpu(device.index());
      return bench::describe(device);
    });
    findings.add(device.str(), opened);
    if (!opened.passed) continue;
    for (const Check& check : check_operator(device)) findings.add(device.str(), check);
    if (!options.benchmark) continue;
    findings.add(device.str(), run_check("benchmark", [&] {
                   findings.add(bench::time_attention(benchmark_on(device)));
                   return "ran to its end";
                 }));
  }

  // Last, since ranks that hang keep their GPUs busy.
  spdlog::info("checking the collectives");
  if (gpus == 0) devices.emplace_back(at::kCPU);
  findings.add("all", check_collectives(devices, std::chrono::duration<double>(options.collective_seconds)));
  return findings.report(options.json);
}

}  // namespace sla2::selftest
