#include <spdlog/spdlog.h>

#include "base/input_limit.h"
#include "base/text.h"
#include "coordinator/server.h"
#include "rpc/command_line.h"

namespace sla2::coordinator {
namespace {

constexpr const char* kName = "sla2-coordinator";
constexpr uintmax_t kMostInputMib = 16;

void add_size(CLI::App& app, const std::string& flag, int64_t& bytes, const std::string& help) {
  // The sum of two must not overflow.
  constexpr int64_t kMost = int64_t{1} << 60U;
  app.add_option(flag, bytes, help)
      ->type_name("SIZE")
      ->transform(CLI::AsSizeValue(/*kb_is_1000=*/true).description(""))
      ->check(CLI::Range(int64_t{0}, kMost).description(""))
      ->default_str(fmt::format("{}GiB", bytes >> 30U));
}

int serve(int argc, char** argv) {
  ServerOptions options;
  std::string listen = kDefaultCoordinator;
  std::string state;
  std::string metrics;
  std::string web;
  std::string credentials;
  double lease = to_seconds(options.policy.lease);
  double backoff = to_seconds(options.policy.retry.backoff);
  double stall = to_seconds(options.policy.stall);
  double set_aside = to_seconds(options.policy.set_aside);

  CLI::App app("Queues jobs and hands their tasks to workers.", kName);
  add_address(app, "--listen", listen, "Serve users and workers here; port 0 picks a free one");
  app.add_option("--state", state, "The folder for the queue and the logs")->type_name("DIR")->required();
  app.add_option("--restore", options.restore, "Start an empty state folder from this file of `sla2 backup`")
      ->type_name("FILE")
      ->check(CLI::ExistingFile);
  add_metrics(app, metrics);
  add_address(app, "--web", web, "Serve the web page here; port 0 picks a free one");
  add_credentials(app, credentials, "coordinator");
  app.add_flag("--insecure", options.insecure, "Allow --listen and --web beyond loopback without --credentials");
  app.add_option("--storage", options.policy.storage, "A folder that jobs may read and write; may be repeated")
      ->type_name("DIR")
      ->allow_extra_args(false)
      ->check(
          [](const std::string& text) { return text.empty() || printable(text) != text ? "not a plain path" : ""; });
  add_seconds(app, "--lease-seconds", lease, 1, "Give up a worker that is not heard for this long");
  app.add_option("--retries", options.policy.retry.retries, "Attempts after a failure, since the last new checkpoint")
      ->capture_default_str()
      ->check(CLI::Range(0, 1000));
  add_seconds(app, "--backoff-seconds", backoff, 0,
              "The pause before the first retry; it grows eightfold, up to a minute");
  add_seconds(app, "--stall-seconds", stall, 1, "The least time without progress after which a gang is restarted");
  app.add_option("--worker-failures", options.policy.worker_failures, "Failures in a row that set a worker aside")
      ->capture_default_str()
      ->check(CLI::Range(1, 1000));
  add_seconds(app, "--set-aside-seconds", set_aside, 0, "The time for which such a worker is passed over");
  app.add_option("--max-jobs", options.policy.most_jobs, "The most jobs that have not ended")
      ->capture_default_str()
      ->check(CLI::Range(1, 1'000'000));
  add_size(app, "--max-upload", options.policy.most_upload_bytes, "The most that the files of one uploaded input hold");
  add_size(app, "--max-fetch", options.policy.most_fetch_bytes, "The largest file that may be fetched");
  if (const auto status = parse_arguments(app, argc, argv)) return *status;

  if (state.empty()) throw InputError("--state is empty");
  options.listen = Address::parse(listen);
  options.state = state;
  if (!metrics.empty()) options.metrics = Address::parse(metrics);
  if (!web.empty()) options.web = Address::parse(web);
  if (!credentials.empty()) options.credentials = read_coordinator_credentials(credentials);
  for (std::string& root : options.policy.storage) {
    root = std::filesystem::absolute(root);
    std::error_code unreadable;
    if (!std::filesystem::is_directory(root, unreadable)) {
      spdlog::warn("--storage {} is no folder on this machine, so only the workers can check its links", root);
    }
  }
  options.policy.stall = from_seconds(stall);
  options.policy.set_aside = from_seconds(set_aside);
  options.policy.lease = from_seconds(lease);
  options.policy.retry.backoff = from_seconds(backoff);
  options.policy.retry.longest_backoff = std::max(options.policy.retry.longest_backoff, options.policy.retry.backoff);

  most_input_mib() = kMostInputMib;
  hold_stop_signals();
  const Server server(options);
  announce("listening on " + server.address().text());
  if (const auto address = server.metrics_address()) announce("metrics on " + address->text());
  if (const auto url = server.web_url()) announce("web page on " + *url);

  wait_for_stop_signal();
  spdlog::info("stopping; ranks go on, and a coordinator with this state or a backup takes them back");
  return kExitDone;
}

}  // namespace
}  // namespace sla2::coordinator

int main(int argc, char** argv) {
  return sla2::run_program(sla2::coordinator::kName, [&] { return sla2::coordinator::serve(argc, argv); });
}
