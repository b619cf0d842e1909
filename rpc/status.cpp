#include "rpc/status.h"

#include <algorithm>
#include <cctype>
#include <string_view>

namespace sla2 {

google::protobuf::Timestamp to_timestamp(Time time) {
  const auto whole = std::chrono::floor<std::chrono::seconds>(time);
  google::protobuf::Timestamp timestamp;
  timestamp.set_seconds(whole.time_since_epoch().count());
  timestamp.set_nanos(std::chrono::nanoseconds(time - whole).count());
  return timestamp;
}

Time to_time(const google::protobuf::Timestamp& timestamp) {
  return Time(std::chrono::seconds(timestamp.seconds()) + std::chrono::nanoseconds(timestamp.nanos()));
}

std::string short_name(const google::protobuf::EnumValueDescriptor& value) {
  // Every enum starts with PREFIX_UNSPECIFIED, which buf checks.
  const size_t prefix = value.type()->value(0)->name().size() - std::string_view("UNSPECIFIED").size();
  std::string name = value.name().substr(prefix);
  std::ranges::transform(name, name.begin(), [](unsigned char c) { return std::tolower(c); });
  return name;
}

bool has_ended(v1::JobState state) {
  return state == v1::JOB_STATE_SUCCEEDED || state == v1::JOB_STATE_FAILED || state == v1::JOB_STATE_CANCELLED;
}

bool holds_slots(v1::TaskState state) { return state == v1::TASK_STATE_RUNNING || state == v1::TASK_STATE_STOPPING; }

bool is_failure(v1::Outcome outcome) {
  return outcome != v1::OUTCOME_DONE && outcome != v1::OUTCOME_STOPPED && outcome != v1::OUTCOME_KILLED;
}

}  // namespace sla2
