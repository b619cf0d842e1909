#pragma once

#include <chrono>
#include <filesystem>
#include <functional>
#include <mutex>
#include <optional>
#include <string>
#include <thread>

#include "worker/agent/process.h"
#include "worker/agent/rank_record.h"

namespace sla2::agent {

/// One rank on this worker. A thread of its own reads its output and keeps its deadline, so that a coordinator that is
/// slow or away never holds it up. Safe to call from any thread.
class Rank {
 public:
  /// `on_end` is called once, on any thread, and must not call this rank.
  Rank(v1::Assignment assignment, std::function<void(const v1::RankEnd&)> on_end);
  /// Kills it if it still runs.
  ~Rank();

  /// Does nothing if it has started or ended.
  void start(const std::filesystem::path& engine);
  /// Sends SIGTERM once, and kills it if it still runs after `grace`.
  void stop(Duration grace);
  void kill(const std::string& why);

  int slot() const { return assignment_.slot(); }
  /// It has processes.
  bool is_running();
  bool has_ended();
  std::optional<Time> progress_at();

  /// See RankRecord.
  v1::RankReport report(int64_t budget);
  void acknowledge(const v1::RankReport& report);

 private:
  void watch();
  /// False at the end of the stream.
  bool read_stream(int descriptor, void (RankRecord::*take)(std::string_view, Time));
  void kill_locked(const std::string& why);
  void end_unstarted(v1::Outcome outcome, const std::string& why);

  const v1::Assignment assignment_;
  const std::function<void(const v1::RankEnd&)> on_end_;

  std::mutex mutex_;
  RankRecord record_;
  std::optional<Process> process_;
  std::optional<std::chrono::steady_clock::time_point> grace_ends_;
  std::optional<std::string> killed_because_;
  std::thread watcher_;
};

}  // namespace sla2::agent
