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

struct Deadlines {
  /// A rank that sends no pulse for this long is killed. The first may take twice as long, as libraries are loaded.
  Duration frozen = std::chrono::seconds(30);
  /// So is one that was asked to stop, once its whole gang has stood still for this long.
  Duration grace = std::chrono::minutes(10);
};

/// One rank on this worker. A thread of its own reads its output and keeps its deadlines, so that a coordinator that is
/// slow or away never holds it up. Safe to call from any thread.
class Rank {
 public:
  /// `on_end` is called once, on any thread, and must not call this rank.
  Rank(v1::Assignment assignment, const Deadlines& deadlines, std::function<void(const v1::RankEnd&)> on_end);
  /// Kills it if it still runs.
  ~Rank();

  /// Does nothing if it has started or ended.
  void start(const std::filesystem::path& engine);
  /// Says that its slot is not free. If it has not started, it fails once that has gone on for too long.
  void wait_for_slot();
  /// Sends SIGTERM once.
  void stop();
  /// Some rank of its gang did work this long ago, which a stopping rank may be waiting for.
  void hear_of_gang(Duration still);
  void kill(const std::string& why);

  int slot() const { return assignment_.slot(); }
  /// It has processes.
  bool is_running();
  bool has_ended();
  RankReadings readings();

  /// See RankRecord.
  v1::RankReport report(int64_t budget);
  void acknowledge(const v1::RankReport& report);

 private:
  void watch();
  /// False at the end of the stream.
  bool read_stream(int descriptor, void (RankRecord::*take)(std::string_view, Time));
  void keep_deadlines(Duration passed);
  void kill_locked(const Killing& killing);
  void end_unstarted(v1::Outcome outcome, const std::string& why);

  const v1::Assignment assignment_;
  const Deadlines deadlines_;
  const std::chrono::steady_clock::time_point assigned_at_ = std::chrono::steady_clock::now();
  const std::function<void(const v1::RankEnd&)> on_end_;

  std::mutex mutex_;
  RankRecord record_;
  /// Of its process, once that has gone.
  Duration lifetime_{};
  std::optional<Process> process_;
  /// Present once it was asked to stop.
  std::optional<Duration> grace_used_;
  std::optional<Killing> killing_;
  std::thread watcher_;
};

}  // namespace sla2::agent
