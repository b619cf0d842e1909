#pragma once

#include <deque>
#include <optional>
#include <string>
#include <string_view>

#include "coordinator/shared/clock.h"
#include "sla2/v1/service.pb.h"

namespace sla2::agent {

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

  /// The rank's processes have gone. `killed_because` is why the worker killed them, if it did.
  void end(int wait_status, const std::optional<std::string>& killed_because, Time now);
  /// The rank has no process.
  void end(v1::Outcome outcome, const std::string& message, Time now);

  /// All but the rank's id. It takes lines while `budget`, in bytes, lasts.
  v1::RankReport report(int64_t budget, Time now);
  /// The coordinator has stored the lines of this report.
  void acknowledge(const v1::RankReport& report);

  const std::optional<v1::RankEnd>& ending() const { return end_; }
  /// When it last reported progress.
  const std::optional<Time>& progress_at() const { return progress_at_; }

 private:
  void take_line(std::string_view bytes, Time now);
  void take_event(std::string_view json, Time now);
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
  std::optional<Time> progress_at_;
  /// Where the pace is measured from: this attempt's first report of what is being counted now.
  Time paced_since_;
  int paced_from_ = 0;

  std::optional<v1::Failure> failure_;
  Time failed_at_;
  std::optional<v1::RankEnd> end_;
};

}  // namespace sla2::agent
