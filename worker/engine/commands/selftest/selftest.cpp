#include "worker/engine/commands/selftest/selftest.h"

#include <ATen/Parallel.h>
#include <dlfcn.h>
#include <spdlog/spdlog.h>
#include <torch/headeronly/version.h>

#include <fstream>
#include <nlohmann/json.hpp>

#include "base/wording.h"
#include "worker/engine/commands/bench/attention_report.h"
#include "worker/engine/commands/selftest/collective_check.h"
#include "worker/engine/commands/selftest/operator_checks.h"
#include "worker/engine/commands/selftest/rank_processes.h"
#include "worker/engine/commands/selftest/step_check.h"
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

bool should_have_gpus() {
  const char* visible = std::getenv("CUDA_VISIBLE_DEVICES");
  if (visible != nullptr && *visible == '\0') return false;
  return driver_version() != "none" || dlopen("libcuda.so.1", RTLD_LAZY) != nullptr;
}

/// Throws, with the reason, where there is a driver and no GPU.
int count_gpus() {
  const int gpus = device::open_gpus();
  if (gpus == 0 && should_have_gpus())
    throw std::runtime_error("LibTorch cannot use " + bench::describe({at::kCUDA, 0}));
  return gpus;
}

/// One layer of the 1.3B model at 480p, or something quick.
bench::AttentionOptions benchmark_on(at::Device device, bool small) {
  const int64_t usual_tokens = device.is_cpu() ? 2'048 : 32'760;
  return {.device = device.str(), .tokens = {small ? 256 : usual_tokens}, .sparsities = {0.97}};
}

/// A rank on each GPU, or two on the processor. The names are those of run_rank()'s checks.
std::vector<Check> check_ranks(int gpus, const Options& options) {
  const int size = gpus > 0 ? gpus : 2;
  std::vector<std::string> arguments = {"selftest", fmt::format("--ranks={}", size)};
  if (gpus > 0) arguments.emplace_back("--on-gpu");
  if (gpus == 0 || options.small) arguments.emplace_back("--small");
  const std::string where = " on " + counted(size, "rank");
  std::vector<Check> checks =
      run_ranks(size, arguments, {(gpus > 0 ? "NCCL" : "Gloo") + where, "two sharded steps" + where},
                std::chrono::duration<double>(options.collective_seconds));
  if (gpus > 0 && !checks.front().passed) checks.front().detail += "; NCCL_DEBUG=INFO may show why";
  return checks;
}

}  // namespace

void run_rank(const Options& options, const Rank& rank) {
  at::Device device = at::kCPU;
  std::unique_ptr<parallel::Communicator> ranks;
  const Check collectives = run_check("", [&] {
    if (rank.on_gpu) device = device::use_gpu(rank.rank);
    device::set_deterministic(device, true);
    at::set_num_threads(1);
    ranks = parallel::connect_c10d({.rank = rank.rank,
                                    .size = rank.size,
                                    .host = "127.0.0.1",
                                    .announce = announce_address,
                                    .await = await_address,
                                    .device = device});
    return check_collectives(*ranks, device, options.small ? 1'000'000 : 64'000'000);
  });
  send_outcome(collectives);
  if (collectives.passed) send_outcome(run_check("", [&] { return check_steps(*ranks, device); }));
  wait_for_the_end();
}

Report run_selftest(const Options& options) {
  int gpus = 0;
  const Check driver = run_check("NVIDIA's driver is there, but no GPU opens", [&] {
    gpus = count_gpus();
    return "";
  });
  // First, while this process holds no GPU: one in exclusive mode takes one process at a time.
  spdlog::info("checking the collectives and two training steps");
  const std::vector<Check> of_ranks = check_ranks(gpus, options);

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
  if (!driver.passed) findings.add("all", driver);
  for (const at::Device device : devices) {
    spdlog::info("checking the operator on {}", device.str());
    const Check opened = run_check("device", [&] {
      if (device.is_cuda()) device::use_gpu(device.index());
      return bench::describe(device);
    });
    findings.add(device.str(), opened);
    if (!opened.passed) continue;
    for (const Check& check : check_operator(device, options.small)) findings.add(device.str(), check);
    if (!options.benchmark) continue;
    findings.add(device.str(), run_check("benchmark", [&] {
                   findings.add(bench::time_attention(benchmark_on(device, options.small)));
                   return "ran to its end";
                 }));
  }
  for (const Check& check : of_ranks) findings.add("all", check);
  return findings.report(options.json);
}

}  // namespace sla2::selftest
