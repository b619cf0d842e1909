// What it costs a real sla2-coordinator, with 10,000 jobs stored, when gangs of simulated workers start, fail and
// finish; and how its heartbeats and leases fare while clients list those jobs. Over TLS on loopback. Usage: gang_bench
// COORDINATOR FOLDER

#include <fcntl.h>
#include <spawn.h>
#include <sys/wait.h>

#include <csignal>
#include <fstream>
#include <thread>

#include "base/error.h"
#include "base/files.h"
#include "coordinator/job_change.h"
#include "coordinator/store.h"
#include "job/plan/plan.h"
#include "rpc/program.h"
#include "rpc/status.h"
#include "tests/coordinator/bench_support.h"

namespace sla2::coordinator {
namespace {

namespace fs = std::filesystem;

constexpr int kStoredJobs = 10'000;
constexpr int kListers = 8;
constexpr int kWorkersInAThread = 8;

/// Half of them have ended, and the others are paused, so that every list has them.
void store_jobs(const fs::path& state) {
  Store store(state);
  const v1::Job spec = job_request(0).job();
  const std::vector<v1::Task> tasks = plan_tasks(spec);
  store.transaction(true, [&] {
    for (int number = 0; number < kStoredJobs; ++number) {
      v1::JobStatus status;
      status.set_id(fmt::format("stored{}", number));
      status.set_output("/stored/" + status.id());
      JobChange change(status, {}, Clock::now());
      change.plan(tasks);
      number % 2 == 0 ? change.cancel(false) : change.pause();
      store.add_job(status.id(), spec, change.job());
      store.update_job(change.job(), change.job());
    }
  });
}

class CoordinatorProcess {
 public:
  CoordinatorProcess(const fs::path& program, const fs::path& folder) {
    std::vector<std::string> words{
        program, "--listen", "127.0.0.1:0", "--state", folder / "state", "--credentials", folder / "keys/coordinator"};
    std::vector<char*> argv(words.size() + 1);
    std::ranges::transform(words, argv.begin(), [](std::string& word) { return word.data(); });
    const fs::path log = folder / "coordinator.log";
    posix_spawn_file_actions_t actions;
    posix_spawn_file_actions_init(&actions);
    posix_spawn_file_actions_addopen(&actions, STDOUT_FILENO, log.c_str(), O_WRONLY | O_CREAT | O_TRUNC, 0644);
    posix_spawn_file_actions_adddup2(&actions, STDOUT_FILENO, STDERR_FILENO);
    const int error = posix_spawn(&pid_, argv[0], &actions, nullptr, argv.data(), environ);
    posix_spawn_file_actions_destroy(&actions);
    if (error != 0) throw InputError("cannot run " + program.string());
    constexpr std::string_view kAnnouncement = "listening on ";
    std::string text;
    while (text.find(kAnnouncement) == std::string::npos || !text.ends_with('\n')) {
      if (waitpid(pid_, nullptr, WNOHANG) != 0) throw std::runtime_error("the coordinator has exited: " + text);
      std::this_thread::sleep_for(20ms);
      text = read_file(log);
    }
    text.erase(0, text.find(kAnnouncement) + kAnnouncement.size());
    address_ = Address::parse(text.substr(0, text.find('\n')));
  }

  ~CoordinatorProcess() {
    kill(pid_, SIGTERM);
    waitpid(pid_, nullptr, 0);
  }

  const Address& address() const { return address_; }

  double processor_seconds() const {
    clockid_t clock{};
    timespec used{};
    clock_getcpuclockid(pid_, &clock);
    clock_gettime(clock, &used);
    return static_cast<double>(used.tv_sec) + 1e-9 * static_cast<double>(used.tv_nsec);
  }

  /// To files. What it sends on sockets does not count.
  double written_mb() const { return figure("io", "wchar:") / 1e6; }
  double threads() const { return figure("status", "Threads:"); }

 private:
  double figure(const char* file, const std::string& key) const {
    std::ifstream stream(fmt::format("/proc/{}/{}", pid_, file));
    for (std::string word; stream >> word;) {
      if (double value = 0; word == key && stream >> value) return value;
    }
    throw std::runtime_error(fmt::format("/proc has no {} in {}", key, file));
  }

  pid_t pid_ = 0;
  Address address_;
};

/// Every rank of pretraining's first attempt fails, with its last lines. All others finish.
std::optional<v1::RankEnd> fails_once(const v1::RankId& id, Duration) {
  v1::RankEnd end;
  *end.mutable_time() = to_timestamp(Clock::now());
  const bool fails = id.task() == "pretrain" && id.attempt() == 1;
  end.set_outcome(fails ? v1::OUTCOME_FAILED : v1::OUTCOME_DONE);
  if (!fails) return end;
  end.set_message("Connection closed by peer");
  for (int line = 0; line < 20; ++line) end.add_last_lines(std::string(100, 'x'));
  return end;
}

/// A coordinator, and workers with as many slots as the gang has ranks.
class Trial {
 public:
  Trial(const fs::path& program, const fs::path& folder, const Credentials& credentials, int ranks)
      : process(program, folder),
        as_user{process.address(), credentials.user},
        as_worker{process.address(), credentials.worker},
        service_(v1::JobService::NewStub(open_channel(as_user))),
        ranks_(ranks) {
    for (int first = 0; first < ranks / kSlots; first += kWorkersInAThread) {
      threads_.emplace_back([this, first](const std::stop_token& stop) { serve(stop, first); });
      std::this_thread::sleep_for(30ms);
    }
    while (workers().workers_size() < ranks / kSlots) std::this_thread::sleep_for(100ms);
    std::this_thread::sleep_for(2s);
    heartbeats.clear();
  }

  v1::ListWorkersResponse workers() const {
    v1::ListWorkersResponse response;
    require(service_->ListWorkers(call_within(30s).get(), {}, &response));
    return response;
  }

  void run_job(int number) const {
    v1::SubmitJobResponse submitted;
    require(service_->SubmitJob(call_within(30s).get(), job_request(number, ranks_), &submitted));
    v1::GetJobRequest request;
    request.set_id(submitted.id());
    v1::GetJobResponse job;
    while (!has_ended(job.status().state())) {
      std::this_thread::sleep_for(250ms);
      require(service_->GetJob(call_within(30s).get(), request, &job));
    }
    const v1::TaskStatus& gang = job.status().tasks(1);
    if (job.status().state() != v1::JOB_STATE_SUCCEEDED || gang.attempt() != 2 || gang.ranks_size() != ranks_) {
      throw std::runtime_error("the job did not succeed with its whole gang's second attempt");
    }
  }

  const CoordinatorProcess process;
  const Remote as_user;
  const Remote as_worker;
  Timings heartbeats;

 private:
  void serve(const std::stop_token& stop, int first) {
    std::vector<SimulatedWorker> simulated;
    for (int number = first; !stop.stop_requested(); std::this_thread::sleep_for(20ms)) {
      if (number < first + kWorkersInAThread) simulated.emplace_back(as_worker, number++, fails_once);
      for (SimulatedWorker& one : simulated) one.beat_if_due(heartbeats);
    }
  }

  std::unique_ptr<v1::JobService::Stub> service_;
  int ranks_;
  std::vector<std::jthread> threads_;
};

void measure_cost(const Trial& trial, int ranks) {
  const double seconds = trial.process.processor_seconds();
  const double megabytes = trial.process.written_mb();
  trial.run_job(0);
  fmt::print("{:>6} {:>12.2f} {:>11.1f} {:>8}\n", ranks, trial.process.processor_seconds() - seconds,
             trial.process.written_mb() - megabytes, trial.process.threads());
}

void measure_under_listing(Trial& trial) {
  Timings lists;
  const auto keep_listing = [&](const std::stop_token& stop) {
    const auto service = v1::JobService::NewStub(open_channel(trial.as_user));
    v1::ListJobsRequest request;
    request.set_ended(1000);
    while (!stop.stop_requested()) {
      v1::ListJobsResponse response;
      const Time asked = Clock::now();
      require(service->ListJobs(call_within(30s).get(), request, &response));
      lists.add(Clock::now() - asked);
    }
  };
  std::vector<std::jthread> listers(kListers);
  for (std::jthread& lister : listers) lister = std::jthread(keep_listing);

  // It is cordoned before the first job, so that its silence fails no gang.
  constexpr int kDoomed = 99'999;
  SimulatedWorker(trial.as_worker, kDoomed, fails_once).beat_if_due(trial.heartbeats);
  v1::CordonWorkerRequest cordon;
  cordon.set_name(std::to_string(kDoomed));
  v1::CordonWorkerResponse cordoned;
  require(
      v1::JobService::NewStub(open_channel(trial.as_user))->CordonWorker(call_within(30s).get(), cordon, &cordoned));

  trial.heartbeats.clear();
  int jobs = 0;
  while (trial.workers().lost().empty()) trial.run_job(++jobs);
  const v1::ListWorkersResponse workers = trial.workers();
  fmt::print("\nWhile {} clients listed, {} such jobs ran, on {} threads. Workers lost: {}, after {:.2f} s\n", kListers,
             jobs, trial.process.threads(), workers.lost_size(),
             to_seconds(to_time(workers.lost(0).lost_at()) - to_time(workers.lost(0).heard_at())));
  Timings::print_heading();
  trial.heartbeats.print("heartbeat");
  lists.print("list");
}

int measure(const fs::path& program, const fs::path& folder) {
  if (fs::exists(folder)) throw InputError("the folder must be new");
  const Credentials credentials = make_credentials({});
  write_credentials(credentials, folder / "keys");
  store_jobs(folder / "stored");
  fmt::print("{:>6} {:>12} {:>11} {:>8}\n", "ranks", "processor s", "written MB", "threads");
  for (const int ranks : {256, 1024, 4096}) {
    fs::remove_all(folder / "state");
    fs::copy(folder / "stored", folder / "state");
    Trial trial(program, folder, credentials, ranks);
    measure_cost(trial, ranks);
    if (ranks == 4096) measure_under_listing(trial);
  }
  return kExitDone;
}

}  // namespace
}  // namespace sla2::coordinator

int main(int argc, char** argv) {
  return sla2::run_program("gang_bench", [&] {
    if (argc != 3) throw sla2::InputError("usage: gang_bench COORDINATOR FOLDER");
    return sla2::coordinator::measure(argv[1], argv[2]);
  });
}
