#pragma once

#include <prometheus/registry.h>

#include <array>
#include <set>
#include <string>
#include <vector>

#include "base/clock.h"
#include "sla2/v1/service.pb.h"

namespace sla2::coordinator {

inline constexpr size_t kMostLingeringJobs = 32;
inline constexpr auto kLingering = std::chrono::minutes(15);

/// The values of the label "use".
inline constexpr std::array kSlotUses{std::pair{"working", &v1::SlotSeconds::working},
                                      std::pair{"redone", &v1::SlotSeconds::redone},
                                      std::pair{"waiting", &v1::SlotSeconds::waiting}};

/// Each has its series from the start: a counter that first appears at 1 hides that increase from rate().
const std::vector<v1::RestartCause>& restart_causes();

/// The ids of the jobs that hold slots, of the one that has waited the longest, and of a few that lately gave theirs up
/// or ended, so that their last values are scraped. The number of series thus does not grow with the queue.
std::set<std::string> jobs_with_series(const std::vector<const v1::JobStatus*>& live,
                                       const std::vector<v1::JobSummary>& ended, Time now);

/// Adds the series of a job, and of those of its tasks that hold slots.
void describe_job(prometheus::Registry& registry, const v1::JobStatus& job, Time now);

}  // namespace sla2::coordinator
