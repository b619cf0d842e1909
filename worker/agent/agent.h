#pragma once

#include <atomic>
#include <condition_variable>
#include <filesystem>
#include <map>
#include <memory>
#include <mutex>
#include <string>

#include "rpc/credentials.h"
#include "worker/agent/gpus.h"
#include "worker/agent/metrics.h"
#include "worker/agent/rank.h"

namespace sla2::agent {

struct AgentOptions {
  Remote coordinator;
  std::string name;
  /// The address at which other machines' ranks reach this one.
  std::string host;
  int slots = 1;
  /// Of each rank.
  int threads = 1;
  std::filesystem::path engine;
  Gpus gpus;
  Deadlines deadlines;
};

/// Throws InputError unless this is a program that can be run.
void check_engine(const std::filesystem::path& engine);

/// A worker: it offers slots, and runs the ranks that the coordinator orders. While the coordinator is away they go on.
/// The program that holds it must also act as the keeper; see keeper.h.
class Agent {
 public:
  explicit Agent(AgentOptions options);

  /// Returns after leave(), once the ranks have ended. Throws if the coordinator refuses this worker.
  void run();

  /// Stops the ranks, which save first unless `at_once`. Safe to call from any thread, as the two below are.
  void leave(bool at_once);

  const std::shared_ptr<prometheus::Registry>& totals() const { return metrics_.registry(); }
  /// Adds the metrics of the present state.
  void describe(prometheus::Registry& registry);

 private:
  struct Key {
    std::string job_id;
    std::string task;
    int attempt;
    int rank;

    explicit Key(const v1::RankId& id);
    v1::RankId id() const;
    std::string text() const;
    auto operator<=>(const Key&) const = default;
  };

  v1::HeartbeatRequest report();
  void obey(const v1::HeartbeatRequest& request, const v1::HeartbeatResponse& response);
  void obey(const v1::RankOrder& order);
  bool has_running_ranks();
  void wake();
  void sleep(Duration most);

  const AgentOptions options_;
  const std::string id_;
  const Time started_at_ = Clock::now();
  Metrics metrics_;
  std::atomic<bool> connected_ = false;

  /// Ranks take this lock while they hold their own, so nothing else is locked under it.
  std::mutex wake_mutex_;
  std::condition_variable wake_signal_;
  bool woken_ = false;

  std::mutex mutex_;
  bool joined_ = false;
  bool leaving_ = false;
  std::map<Key, Rank> ranks_;
};

}  // namespace sla2::agent
