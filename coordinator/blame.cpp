#include "coordinator/blame.h"

#include <algorithm>
#include <tuple>
#include <vector>

#include "rpc/status.h"

namespace sla2::coordinator {
namespace {

constexpr int kMostOthers = 4;

/// A process that dies closes its sockets before its parent hears of it, so its peers' complaints are dated earlier.
constexpr auto kUnnoticed = std::chrono::seconds(1);

/// The lowest is the likeliest cause.
auto precedence(const v1::RankStatus* rank) {
  const v1::RankEnd& end = rank->end();
  const bool reported = end.outcome() == v1::OUTCOME_FAILED || is_final(end.outcome());
  const Time began = reported ? to_time(end.time()) : to_time(end.time()) - kUnnoticed;
  return std::tuple(!is_final(end.outcome()), began, rank->rank());
}

}  // namespace

bool is_final(v1::Outcome outcome) { return outcome == v1::OUTCOME_BAD_INPUT || outcome == v1::OUTCOME_PERMANENT; }

std::optional<v1::AttemptFailure> find_failure(const v1::TaskStatus& task) {
  std::vector<const v1::RankStatus*> failed;
  for (const v1::RankStatus& rank : task.ranks()) {
    const v1::Outcome outcome = rank.end().outcome();
    const bool unasked = outcome == v1::OUTCOME_STOPPED && task.stop_cause() != v1::STOP_CAUSE_REQUESTED;
    if (is_failure(outcome) || unasked) failed.push_back(&rank);
  }
  if (failed.empty()) return std::nullopt;
  std::ranges::sort(failed, {}, precedence);

  v1::AttemptFailure failure;
  failure.set_task(task.name());
  failure.set_attempt(task.attempt());
  *failure.mutable_first() = *failed.front();
  for (int i = 1; i < std::ssize(failed) && i <= kMostOthers; ++i) {
    v1::RankStatus& other = *failure.add_others() = *failed[i];
    other.mutable_end()->clear_last_lines();
  }
  return failure;
}

}  // namespace sla2::coordinator
