#include "cli/progress.h"

#include <fmt/core.h>
#include <sys/ioctl.h>
#include <unistd.h>

#include <algorithm>
#include <cstdio>
#include <cstdlib>
#include <utility>

#include "cli/terminal.h"
#include "cli/views.h"
#include "rpc/status.h"

namespace sla2::cli {
namespace {

constexpr int kBarColumns = 16;
/// Between two plain lines about a task of which only the figures have changed.
constexpr auto kPlainInterval = std::chrono::seconds(10);

/// A closed terminal must not end a job, so errors are let pass.
void put(const std::string& text) { std::fputs(text.c_str(), stderr); }

bool is_terminal() {
  const char* kind = std::getenv("TERM");
  return isatty(STDERR_FILENO) != 0 && (kind == nullptr || std::string_view(kind) != "dumb");
}

winsize terminal_size() {
  winsize size{};
  const bool known = ioctl(STDERR_FILENO, TIOCGWINSZ, &size) == 0 && size.ws_row > 1 && size.ws_col > 1;
  return known ? size : winsize{.ws_row = 24, .ws_col = 80};
}

std::string bar(const v1::TaskStatus& task) {
  const int64_t done = task.progress().done();
  int64_t filled = std::clamp<int64_t>(kBarColumns * done / std::max(task.progress().total(), 1), 0, kBarColumns);
  if (task.state() == v1::TASK_STATE_SUCCEEDED) filled = kBarColumns;
  return '[' + std::string(filled, '#') + std::string(kBarColumns - filled, '.') + ']';
}

/// The detail, with the state where that does not go without saying.
std::string caption(const v1::TaskStatus& task) {
  std::string state = short_name(task.state());
  if (task.state() == v1::TASK_STATE_RUNNING)
    state = task.attempt() > 1 ? fmt::format("attempt {}", task.attempt()) : "";
  const std::string detail = task_detail(task);
  return state + (state.empty() || detail.empty() ? "" : ", ") + detail;
}

}  // namespace

ProgressDisplay::ProgressDisplay() : terminal_(is_terminal()) {}

void ProgressDisplay::update(const v1::JobStatus& job) {
  if (terminal_) {
    draw_bars(job);
  } else {
    for (const v1::TaskStatus& task : job.tasks()) tell_news(task);
  }
}

void ProgressDisplay::print(const std::string& line) { put(erase_bars() + line + '\n'); }

void ProgressDisplay::draw_bars(const v1::JobStatus& job) {
  // The cursor cannot go back to a line that has wrapped, or scrolled off the top.
  const winsize size = terminal_size();
  const int shown = std::min(job.tasks_size(), size.ws_row - 1);
  const auto open =
      std::ranges::find_if(job.tasks(), [](auto& task) { return task.state() != v1::TASK_STATE_SUCCEEDED; });
  const int first = std::min<int>(open - job.tasks().begin(), job.tasks_size() - shown);

  size_t name_columns = 0;
  for (const v1::TaskStatus& task : job.tasks()) name_columns = std::max(name_columns, task.name().size());
  std::string text = erase_bars();
  for (int index = first; index < first + shown; ++index) {
    const v1::TaskStatus& task = job.tasks(index);
    text += fit(fmt::format("{:<{}} {} {}", task.name(), name_columns, bar(task), caption(task)), size.ws_col - 1);
    text += '\n';
  }
  bar_lines_ = shown;
  put(text);
}

void ProgressDisplay::tell_news(const v1::TaskStatus& task) {
  const bool waits = task.state() == v1::TASK_STATE_WAITING;
  if (task.attempt() == 0 && (!waits || !task.has_ready_at())) return;
  if (waits && task.waiting().empty()) return;

  const Told now{
      fmt::format("{} {} {} {}", short_name(task.state()), task.attempt(), task.progress().unit(), task.waiting()),
      caption(task), std::chrono::steady_clock::now()};
  Told& told = told_[task.name()];
  if (now.news == told.news && (now.detail == told.detail || now.at - told.at < kPlainInterval)) return;
  told = now;
  print(fmt::format("{}: {}", task.name(), now.detail));
}

std::string ProgressDisplay::erase_bars() {
  const int lines = std::exchange(bar_lines_, 0);
  return lines == 0 ? "" : fmt::format("\r\x1b[{}A\x1b[J", lines);
}

}  // namespace sla2::cli
