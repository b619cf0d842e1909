#include <spdlog/spdlog.h>

#include "rpc/command_line.h"
#include "rpc/metrics_endpoint.h"
#include "rpc/worker_limits.h"
#include "worker/agent/agent.h"
#include "worker/agent/keeper.h"
#include "worker/agent/machine.h"

namespace sla2::agent {
namespace {

constexpr const char* kName = "sla2-worker";

std::string check_name(const std::string& text) {
  return is_valid_name(text) ? "" : fmt::format("it must be from 1 to {} bytes of text", kMostNameBytes);
}

int work(int argc, char** argv) {
  AgentOptions options{.slots = 0, .threads = 0};
  RemoteFlags coordinator;
  std::string metrics;
  std::string engine = beside_this_program("sla2-engine");
  double frozen = to_seconds(options.deadlines.frozen);
  double grace = to_seconds(options.deadlines.grace);

  CLI::App app("Runs the ranks that a coordinator gives to this machine.", kName);
  add_remote(app, coordinator, "worker");
  app.add_option("--slots", options.slots, "The most ranks at once. Default: the GPUs, or 1")
      ->check(CLI::Range(1, kMostSlots));
  app.add_option("--threads", options.threads, "Processor threads for each rank. Default: cores / slots")
      ->check(CLI::Range(1, 1024));
  app.add_option("--host", options.host,
                 "The address at which other machines' ranks reach this one. Default: the host name, or 127.0.0.1 "
                 "if the coordinator is on loopback")
      ->check(check_name);
  app.add_option("--name", options.name, "The name in lists and logs. Default: the host name and process id")
      ->check(check_name);
  add_metrics(app, metrics);
  app.add_option("--engine", engine, "The engine. Default: sla2-engine beside this program")->type_name("PATH");
  add_seconds(app, "--frozen-seconds", frozen, 2, "Kill a rank that gives no sign of life for this long");
  add_seconds(app, "--grace-seconds", grace, 0, "Kill a stopping rank whose gang makes no progress for this long");
  if (const auto status = parse_arguments(app, argc, argv)) return *status;

  options.coordinator = resolve_remote(coordinator);
  check_engine(engine);
  options.engine = std::filesystem::absolute(engine);
  options.deadlines = {from_seconds(frozen), from_seconds(grace)};

  hold_stop_signals();
  options.gpus = find_gpus();
  const int gpus = options.gpus.count;
  if (options.slots == 0) options.slots = std::max(gpus, 1);
  check_slots(options.slots, options.gpus);
  if (options.threads == 0) options.threads = threads_per_slot(options.slots);
  if (options.name.empty()) options.name = fmt::format("{}-{}", host_name(), getpid());
  if (options.host.empty()) options.host = options.coordinator.address.is_loopback() ? "127.0.0.1" : host_name();
  spdlog::info("GPUs: {}, slots: {}, threads per rank: {}, host: {}", gpus, options.slots, options.threads,
               options.host);
  if (const auto advice = shared_memory_advice(); advice && gpus > 0) spdlog::warn("{}", *advice);
  if (const auto advice = gpus > 0 ? allow_locked_memory() : std::nullopt) spdlog::warn("{}", *advice);

  Agent agent(options);
  std::optional<MetricsEndpoint> endpoint;
  if (!metrics.empty()) {
    endpoint.emplace(Address::parse(metrics), agent.totals(), [&](auto& registry) { agent.describe(registry); });
    announce("metrics on " + endpoint->address().text());
  }
  const StopWatcher watcher([&](bool insists) {
    spdlog::info(insists ? "killing the ranks" : "leaving once the ranks have saved");
    agent.leave(insists);
  });
  agent.run();
  return kExitDone;
}

}  // namespace
}  // namespace sla2::agent

int main(int argc, char** argv) {
  if (sla2::agent::is_keeper(argc, argv)) return sla2::agent::keep(argv);
  return sla2::run_program(sla2::agent::kName, [&] { return sla2::agent::work(argc, argv); });
}
