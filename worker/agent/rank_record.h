#pragma once

#include <deque>
#include <optional>
#include <string>
#include <string_view>

#include "base/clock.h"
#include "sla2/v1/service.pb.h"
#include "worker/agent/metrics.h"

namespace sla2::agent {

/// Why the worker killed a rank.
struct Killing {
  std::string why;
  /// That makes it the rank's own failure.
  bool was_frozen = false;
};

/// What a rank has written and how it ended, in bounded memory however long the coordinator is away.
class RankRecord {
 public:
  static constexpr size_t kMostLineBytes = 2000;
  static constexpr size_t kMostEventBytes = 64 * 1024;
  static constexpr size_t kMostUnsentLines = 5000;
  static constexpr size_t kLastLines = 20;

  /// Bytes from standard output or error, in pieces of any size.
  void take_output(std::string_view bytes, Time now);
  /// Bytes from the events' descriptor, likewise.
  void take_events(std::string_view bytes, Time now);
  /// Counts time in which the rank could have been heard.
  void let_pass(Duration span);

  /// The rank's processes have gone.
  void end(int wait_status, const std::optional<Killing>& killing, Time now);
  /// The rank has no process.
  void end(v1::Outcome outcome, const std::string& message, Time now);

  /// All but the rank's id. It takes lines while `budget`, in bytes, lasts.
  v1::RankReport report(int64_t budget, Time now);
  /// The coordinator has stored the lines of this report.
  void acknowledge(const v1::RankReport& report);

  const std::optional<v1::RankEnd>& ending() const { return end_; }
  const RankReadings& readings() const { return readings_; }
  bool has_pulsed() const { return work_.has_value(); }
  /// The time since its last event, or since its start.
  Duration silent_for() const { return silent_for_; }
  /// The time since it last did any work.
  Duration still_for() const { return still_for_; }

 private:
  void take_line(std::string_view bytes, Time now);
  void take_event(std::string_view json, Time now);
  void take_compute_time(const v1::Pulse& pulse);
  void take_progress(const v1::Progress& progress, Time now);
  void queue_line(const std::string& text, Time now);

  std::string partial_output_;
  std::string partial_event_;
  std::deque<v1::LogLine> unsent_;
  std::deque<std::string> last_lines_;
  int64_t lines_ = 0;
  int64_t dropped_ = 0;

  /// The fields of a report that outlast it.
  v1::RankReport latest_;
  RankReadings readings_;
  /// As of the last pulse.
  std::optional<uint64_t> work_;
  Duration silent_for_{};
  Duration still_for_{};
  /// Where the pace is measured from: this attempt's first report of what is being counted now.
  Time paced_since_;
  int paced_from_ = 0;

  std::optional<v1::Failure> failure_;
  Time failed_at_;
  std::optional<v1::RankEnd> end_;
};

}  // namespace sla2::agent
