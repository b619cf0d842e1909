#include "worker/agent/rank.h"

#include <fmt/core.h>
#include <poll.h>

#include <algorithm>
#include <array>

namespace sla2::agent {
namespace {

constexpr int kDeadlineCheckMs = 200;
/// A longer gap between two checks means that the worker itself stood still, most likely together with the rank.
constexpr Duration kLongestGap = std::chrono::seconds(1);
/// The default capacity of a pipe with the largest pages, so that one read empties it.
constexpr size_t kReadBytes = 1024 * 1024;

}  // namespace

Rank::Rank(v1::Assignment assignment, const Deadlines& deadlines, std::function<void(const v1::RankEnd&)> on_end)
    : assignment_(std::move(assignment)), deadlines_(deadlines), on_end_(std::move(on_end)) {}

Rank::~Rank() {
  if (!watcher_.joinable()) return;
  kill("its worker stopped");
  watcher_.join();
}

void Rank::start(const std::filesystem::path& engine) {
  const std::scoped_lock lock(mutex_);
  if (process_ || record_.ending()) return;
  try {
    process_.emplace(engine, assignment_.SerializeAsString());
    watcher_ = std::thread(&Rank::watch, this);
  } catch (const std::system_error& error) {
    process_.reset();
    end_unstarted(v1::OUTCOME_FAILED, error.what());
  }
}

void Rank::wait_for_slot() {
  const std::scoped_lock lock(mutex_);
  if (process_ || record_.ending() || std::chrono::steady_clock::now() - assigned_at_ < deadlines_.frozen) return;
  end_unstarted(v1::OUTCOME_FAILED, "its slot is held by an earlier rank that was killed but does not die");
}

void Rank::stop() {
  const std::scoped_lock lock(mutex_);
  if (record_.ending() || grace_used_) return;
  if (!process_) {
    end_unstarted(v1::OUTCOME_KILLED, "it was stopped before it had started");
    return;
  }
  grace_used_ = Duration::zero();
  process_->terminate();
}

void Rank::hear_of_gang(Duration still) {
  const std::scoped_lock lock(mutex_);
  if (grace_used_) grace_used_ = std::min(*grace_used_, still);
}

void Rank::kill(const std::string& why) {
  const std::scoped_lock lock(mutex_);
  kill_locked({why});
}

void Rank::kill_locked(const Killing& killing) {
  if (record_.ending() || killing_) return;
  if (!process_) {
    end_unstarted(v1::OUTCOME_KILLED, killing.why);
    return;
  }
  killing_ = killing;
  process_->kill();
}

void Rank::end_unstarted(v1::Outcome outcome, const std::string& why) {
  record_.end(outcome, why, Clock::now());
  on_end_(*record_.ending());
}

bool Rank::is_running() {
  const std::scoped_lock lock(mutex_);
  return process_.has_value();
}

bool Rank::has_ended() {
  const std::scoped_lock lock(mutex_);
  return record_.ending().has_value();
}

RankReadings Rank::readings() {
  const std::scoped_lock lock(mutex_);
  return record_.readings();
}

v1::RankReport Rank::report(int64_t budget) {
  const std::scoped_lock lock(mutex_);
  v1::RankReport report = record_.report(budget, Clock::now());
  report.set_output(assignment_.job().output());
  if (report.has_end()) report.mutable_end()->set_lifetime_seconds(to_seconds(lifetime_));
  return report;
}

void Rank::acknowledge(const v1::RankReport& report) {
  const std::scoped_lock lock(mutex_);
  record_.acknowledge(report);
}

void Rank::watch() {
  std::array<pollfd, 3> watched{
      {{process_->events(), POLLIN}, {process_->output(), POLLIN}, {process_->lifeline(), POLLIN}}};
  auto& [events, output, lifeline] = watched;
  const auto started_at = std::chrono::steady_clock::now();
  // The streams are read once more after the lifeline has spoken, when nothing can be added to them.
  for (auto checked_at = started_at; lifeline.revents == 0;) {
    poll(watched.data(), watched.size(), kDeadlineCheckMs);
    const auto now = std::chrono::steady_clock::now();
    const Duration passed = std::min<Duration>(now - std::exchange(checked_at, now), kLongestGap);
    {
      const std::scoped_lock lock(mutex_);
      record_.let_pass(passed);
    }
    if (events.fd >= 0 && !read_stream(events.fd, &RankRecord::take_events)) events.fd = -1;
    if (output.fd >= 0 && !read_stream(output.fd, &RankRecord::take_output)) output.fd = -1;
    keep_deadlines(passed);
  }
  const std::scoped_lock lock(mutex_);
  const int status = process_->wait();
  process_.reset();
  lifetime_ = std::chrono::steady_clock::now() - started_at;
  record_.end(status, killing_, Clock::now());
  on_end_(*record_.ending());
}

void Rank::keep_deadlines(Duration passed) {
  const std::scoped_lock lock(mutex_);
  const Duration patience = (record_.has_pulsed() ? 1 : 2) * deadlines_.frozen;
  if (record_.silent_for() > patience) {
    kill_locked(
        {fmt::format("it froze, and was killed after {:g} s without a sign of life", to_seconds(patience)), true});
  }
  if (grace_used_) {
    grace_used_ = std::min(*grace_used_ + passed, record_.still_for());
    if (*grace_used_ > deadlines_.grace) kill_locked({"it was killed, as it neither stopped nor made progress"});
  }
}

bool Rank::read_stream(int descriptor, void (RankRecord::*take)(std::string_view, Time)) {
  thread_local std::string buffer(kReadBytes, '\0');
  const ssize_t size = read(descriptor, buffer.data(), buffer.size());
  if (size <= 0) return size < 0 && (errno == EAGAIN || errno == EINTR);
  const Time now = Clock::now();
  const std::scoped_lock lock(mutex_);
  (record_.*take)(std::string_view(buffer).substr(0, size), now);
  return true;
}

}  // namespace sla2::agent
