#pragma once

#include <chrono>
#include <map>
#include <string>

#include "sla2/v1/status.pb.h"

namespace sla2::cli {

/// Shows a job's progress on standard error: on a terminal as bars that are redrawn, and otherwise as plain lines.
class ProgressDisplay {
 public:
  ProgressDisplay();

  void update(const v1::JobStatus& job);
  /// A line that stays, above the bars.
  void print(const std::string& line);

 private:
  struct Told {
    std::string news;
    std::string detail;
    std::chrono::steady_clock::time_point at;
  };

  void draw_bars(const v1::JobStatus& job);
  void tell_news(const v1::TaskStatus& task);
  /// The control codes that remove the bars.
  std::string erase_bars();

  bool terminal_;
  int bar_lines_ = 0;
  /// By task.
  std::map<std::string, Told> told_;
};

}  // namespace sla2::cli
