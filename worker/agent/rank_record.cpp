#include "worker/agent/rank_record.h"

#include <fmt/core.h>
#include <google/protobuf/util/json_util.h>
#include <sys/wait.h>

#include <algorithm>
#include <cmath>
#include <csignal>
#include <cstring>

#include "base/error.h"
#include "base/wording.h"
#include "rpc/status.h"

namespace sla2::agent {
namespace {

constexpr size_t kMostMessageBytes = 8000;

/// Passes on each line that `bytes` completes, with up to one byte more than `most_bytes` to show that it was longer.
template <typename Take>
void split_lines(std::string& partial, std::string_view bytes, size_t most_bytes, const Take& take) {
  while (!bytes.empty()) {
    const size_t end = bytes.find_first_of("\r\n");
    partial += bytes.substr(0, std::min(end, most_bytes + 1 - partial.size()));
    if (end == std::string_view::npos) return;
    if (!partial.empty()) take(partial);
    partial.clear();
    bytes.remove_prefix(end + 1);
  }
}

v1::Outcome outcome_of(v1::Failure::Cause cause) {
  if (cause == v1::Failure::CAUSE_BAD_INPUT) return v1::OUTCOME_BAD_INPUT;
  return cause == v1::Failure::CAUSE_PERMANENT ? v1::OUTCOME_PERMANENT : v1::OUTCOME_FAILED;
}

std::string describe_status(int wait_status) {
  if (WIFEXITED(wait_status)) return fmt::format("it exited with status {}", WEXITSTATUS(wait_status));
  const int signal = WTERMSIG(wait_status);
  return fmt::format("it died of signal {} ({}){}", signal, strsignal(signal),
                     signal == SIGKILL ? ", as happens when memory runs out" : "");
}

}  // namespace

void RankRecord::take_output(std::string_view bytes, Time now) {
  split_lines(partial_output_, bytes, kMostLineBytes, [&](std::string_view line) { take_line(line, now); });
}

void RankRecord::take_events(std::string_view bytes, Time now) {
  split_lines(partial_event_, bytes, kMostEventBytes, [&](std::string_view line) { take_event(line, now); });
}

void RankRecord::let_pass(Duration span) {
  still_for_ += span;
  silent_for_ += span;
}

void RankRecord::take_line(std::string_view bytes, Time now) {
  last_lines_.push_back(printable_lines(bytes, kMostLineBytes));
  if (last_lines_.size() > kLastLines) last_lines_.pop_front();
  if (unsent_.size() >= kMostUnsentLines) {
    const auto plain = std::ranges::find(unsent_, false, &v1::LogLine::warning);
    unsent_.erase(plain != unsent_.end() ? plain : unsent_.begin());
    ++dropped_;
  }
  queue_line(last_lines_.back(), now);
}

void RankRecord::queue_line(const std::string& text, Time now) {
  v1::LogLine& line = unsent_.emplace_back();
  line.set_number(++lines_);
  *line.mutable_time() = to_timestamp(now);
  line.set_text(text);
  line.set_warning(text.find("[warning]") != std::string::npos);
}

void RankRecord::take_event(std::string_view json, Time now) {
  // A newer engine may send kinds and fields that this worker does not know.
  google::protobuf::util::JsonParseOptions options;
  options.ignore_unknown_fields = true;
  v1::Event event;
  if (!google::protobuf::util::JsonStringToMessage(std::string(json), &event, options).ok()) {
    take_line(fmt::format("[warning] the engine sent an event that cannot be read: {}", json), now);
    return;
  }
  take_compute_time(event.pulse());
  readings_.take(event, now);
  silent_for_ = {};
  const bool is_idle_pulse = event.has_pulse() && std::exchange(work_, event.pulse().work()) == event.pulse().work();
  if (!is_idle_pulse) still_for_ = {};
  if (event.has_pulse()) latest_.set_waits_for_peers(event.pulse().waits_for_peers());
  if (event.has_progress()) take_progress(event.progress(), now);
  if (event.has_step()) *latest_.mutable_last_step() = event.step();
  if (event.has_saved()) *latest_.mutable_last_saved() = event.saved();
  if (event.has_calibrated()) *latest_.mutable_calibrated() = event.calibrated();
  const double save_seconds = event.saved().stall_seconds() + event.saved().write_seconds();
  latest_.set_slowest_seconds(std::max({latest_.slowest_seconds(), event.step().seconds(), save_seconds}));
  if (event.has_failure() && !failure_) {
    failure_ = event.failure();
    failed_at_ = now;
  }
}

/// Each pulse repeats the time of the latest step, so only a new value counts.
void RankRecord::take_compute_time(const v1::Pulse& pulse) {
  constexpr double kWeightOfLatest = 0.2;
  const double seconds = pulse.compute_seconds();
  if (seconds <= 0 || (readings_.pulse && readings_.pulse->compute_seconds() == seconds)) return;
  const double mean = latest_.compute_seconds();
  latest_.set_compute_seconds(mean > 0 ? std::lerp(mean, seconds, kWeightOfLatest) : seconds);
}

void RankRecord::take_progress(const v1::Progress& progress, Time now) {
  const v1::Progress& before = latest_.progress();
  if (!latest_.has_progress() || progress.unit() != before.unit() || progress.total() != before.total() ||
      progress.done() < before.done()) {
    paced_since_ = now;
    paced_from_ = progress.done();
    latest_.clear_seconds_left();
  } else if (progress.done() > paced_from_) {
    const double pace = to_seconds(now - paced_since_) / (progress.done() - paced_from_);
    latest_.set_seconds_left(std::max(0.0, pace * (progress.total() - progress.done())));
  }
  *latest_.mutable_progress() = progress;
}

void RankRecord::end(int wait_status, const std::optional<Killing>& killing, Time now) {
  take_output("\n", now);
  take_events("\n", now);
  const int status = WIFEXITED(wait_status) ? WEXITSTATUS(wait_status) : -1;
  const int signal = WIFSIGNALED(wait_status) ? WTERMSIG(wait_status) : 0;
  if (status == kExitDone) {
    end(v1::OUTCOME_DONE, "", now);
  } else if (failure_) {
    // Its own words hold even if it then hung, or crashed on its way out.
    end(status == kExitBadInput ? v1::OUTCOME_BAD_INPUT : outcome_of(failure_->cause()), failure_->message(),
        failed_at_);
    end_->set_known_attempt(failure_->known_attempt());
  } else if (status == kExitStopped || signal == SIGTERM) {
    end(v1::OUTCOME_STOPPED, "it was stopped by SIGTERM", now);
  } else if (signal == SIGKILL && killing && killing->was_frozen) {
    end(v1::OUTCOME_HUNG, killing->why, now - silent_for_);
  } else if (signal == SIGKILL && killing) {
    end(v1::OUTCOME_KILLED, killing->why, now);
  } else {
    end(status == kExitBadInput ? v1::OUTCOME_BAD_INPUT : v1::OUTCOME_CRASHED, describe_status(wait_status), now);
  }
}

void RankRecord::end(v1::Outcome outcome, const std::string& message, Time now) {
  v1::RankEnd& ended = end_.emplace();
  ended.set_outcome(outcome);
  ended.set_message(printable_lines(message, kMostMessageBytes));
  *ended.mutable_time() = to_timestamp(now);
  // The coordinator may have had it killed for a hang.
  if (is_failure(outcome) || outcome == v1::OUTCOME_KILLED) {
    ended.mutable_last_lines()->Assign(last_lines_.begin(), last_lines_.end());
  }
}

v1::RankReport RankRecord::report(int64_t budget, Time now) {
  if (dropped_ > 0) {
    queue_line(fmt::format("the worker dropped {} that it could not pass on in time", counted(dropped_, "line")), now);
    dropped_ = 0;
  }
  v1::RankReport report = latest_;
  report.set_still_seconds(to_seconds(still_for_));
  for (const v1::LogLine& line : unsent_) {
    if (budget <= 0) return report;
    budget -= static_cast<int64_t>(line.ByteSizeLong());
    *report.add_lines() = line;
  }
  if (end_) *report.mutable_end() = *end_;
  return report;
}

void RankRecord::acknowledge(const v1::RankReport& report) {
  if (report.lines().empty()) return;
  const int64_t last = report.lines().rbegin()->number();
  while (!unsent_.empty() && unsent_.front().number() <= last) unsent_.pop_front();
}

}  // namespace sla2::agent
