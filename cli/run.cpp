// `sla2 run`: a coordinator and a worker in this process, for one job.

#include <spdlog/spdlog.h>

#include <atomic>
#include <fstream>
#include <future>

#include "base/error.h"
#include "base/text.h"
#include "base/wording.h"
#include "cli/commands.h"
#include "cli/follow.h"
#include "cli/json.h"
#include "cli/views.h"
#include "coordinator/server.h"
#include "job/output/output_lock.h"
#include "rpc/program.h"
#include "worker/agent/agent.h"
#include "worker/agent/machine.h"

namespace sla2::cli {
namespace {

namespace fs = std::filesystem;

constexpr const char* kLoopback = "127.0.0.1";

/// A worker on a thread. Its ranks have gone when the destructor returns.
class EmbeddedWorker {
 public:
  explicit EmbeddedWorker(const agent::AgentOptions& options)
      : agent_(options), running_(std::async(std::launch::async, [this] { agent_.run(); })) {}
  ~EmbeddedWorker() { agent_.leave(false); }

  /// Throws what ended the worker, if it has ended.
  void check() {
    if (running_.wait_for(Duration::zero()) == std::future_status::ready) running_.get();
  }

 private:
  agent::Agent agent_;
  std::future<void> running_;
};

/// The coordinator's log ends with the process, so its lines go to run.log in the output folder as well.
class RunLog {
 public:
  explicit RunLog(const fs::path& output) : path_(output / "run.log"), file_(path_, std::ios::app) {}

  void add(const v1::LogLine& line) {
    if (file_.tellp() > kMostBytes) {
      std::error_code ignored;
      fs::rename(path_, fs::path(path_) += ".1", ignored);
      file_ = std::ofstream(path_);
    }
    file_ << log_text(line) << '\n' << std::flush;
  }

  /// A warning, the first time that it is called after a write has failed. The job goes on without this log.
  std::string take_complaint() {
    if (file_ || std::exchange(complained_, true)) return "";
    return fmt::format("[warning] cannot write {}", printable(path_.string()));
  }

 private:
  static constexpr std::streamoff kMostBytes = 16 * 1024 * 1024;

  fs::path path_;
  std::ofstream file_;
  bool complained_ = false;
};

agent::AgentOptions worker_options(const Arguments& arguments, const v1::Job& job) {
  agent::AgentOptions options{.name = "local", .host = kLoopback};
  if (job.device() != v1::Job::DEVICE_CPU) options.gpus = agent::find_gpus();
  const int gpus = options.gpus.count;
  if (job.device() == v1::Job::DEVICE_CUDA && gpus == 0) {
    throw InputError("device is cuda, but no GPU was found on this machine");
  }
  std::vector<const v1::Job*> jobs{&job};
  for (const v1::Job& variant : job.variants()) jobs.push_back(&variant);
  const int most_ranks = std::ranges::max(jobs, {}, &v1::Job::ranks)->ranks();
  options.slots = arguments.slots != 0 ? arguments.slots : gpus != 0 ? gpus : most_ranks;
  agent::check_slots(options.slots, options.gpus);
  for (const v1::Job* each : jobs) {
    if (options.slots >= (each->has_min_ranks() ? each->min_ranks() : each->ranks())) continue;
    const std::string offer = arguments.slots != 0 ? fmt::format("--slots is {}", arguments.slots)
                                                   : "this machine has " + counted(gpus, "GPU");
    throw InputError(fmt::format("{}, but {} has {} ranks; lower ranks or min_ranks", offer,
                                 each == &job ? "the job" : "the variant " + each->name(), each->ranks()));
  }
  options.threads = agent::threads_per_slot(options.slots);
  options.engine = arguments.engine.empty() ? beside_this_program("sla2-engine") : fs::absolute(arguments.engine);
  agent::check_engine(options.engine);
  return options;
}

}  // namespace

int run_job(const Arguments& arguments) {
  const v1::SubmitJobRequest request = request_for(arguments);
  const v1::Job& job = request.job();
  hold_stop_signals();
  agent::AgentOptions options = worker_options(arguments, job);
  // The job's log says all that the user needs.
  spdlog::set_level(spdlog::level::err);
  coordinator::ServerOptions server_options{.listen = {kLoopback, 0}, .plain_web_on_loopback = true};
  if (!arguments.web.empty()) server_options.web = Address::parse(arguments.web);
  // They keep this machine's other users out.
  const Credentials credentials = make_credentials({server_options.web.value_or(server_options.listen).host});
  server_options.credentials = credentials.coordinator;
  // Somebody is watching, and would rather hear of a failure soon.
  server_options.policy.retry.longest_backoff = std::chrono::seconds(4);
  if (!arguments.metrics.empty()) server_options.metrics = Address::parse(arguments.metrics);
  const coordinator::Server server(server_options);

  // The job has no id yet. This lock waits for the ranks of a run that was just killed.
  std::optional<OutputLock> lock(std::in_place, job.output(), random_id());
  if (const auto address = server.metrics_address()) fmt::print(stderr, "metrics on {}\n", address->text());

  options.coordinator = {server.address(), credentials.worker};
  EmbeddedWorker worker(options);
  Client client({server.address(), credentials.user});
  while (client.workers().workers().empty()) {
    worker.check();
    std::this_thread::sleep_for(std::chrono::milliseconds(10));
  }
  lock.reset();
  const std::string id = client.submit(request).id();
  lock.emplace(job.output(), id);
  // A browser sends no server what follows the #.
  if (const auto url = server.web_url()) {
    fmt::print(stderr, "web page on {}#/jobs/{}?token={}\n", *url, id, credentials.user.token);
  }

  RunLog log(job.output());
  enum class Stop { kNo, kSave, kAtOnce };
  std::atomic<Stop> asked = Stop::kNo;
  Stop obeyed = Stop::kNo;
  const StopWatcher watcher([&](bool insists) { asked = insists ? Stop::kAtOnce : Stop::kSave; });
  const auto on_poll = [&]() -> std::string {
    worker.check();
    if (obeyed == asked) return log.take_complaint();
    obeyed = asked;
    client.cancel(id, obeyed == Stop::kAtOnce);
    return obeyed == Stop::kAtOnce ? "Stopping at once." : "Saving and stopping. Ctrl-C again stops without saving.";
  };
  const v1::JobStatus status =
      follow(client, id, {arguments.verbose, [&](const v1::LogLine& line) { log.add(line); }, on_poll});

  if (status.state() != v1::JOB_STATE_CANCELLED) return conclude(status, arguments.json);
  if (arguments.json) fmt::print("{}\n", to_json(status));
  fmt::print(stderr, "Stopped. Run the same command{} to resume.\n",
             request.rerun().has_from_step() ? ", without --from-step," : "");
  return kExitStopped;
}

}  // namespace sla2::cli
