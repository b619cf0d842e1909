#pragma once

#include <string>

#include "base/clock.h"
#include "sla2/v1/status.pb.h"

namespace sla2 {

google::protobuf::Timestamp to_timestamp(Time time);
Time to_time(const google::protobuf::Timestamp& timestamp);

/// A value as users see it: OUTCOME_BAD_INPUT is "bad_input".
std::string short_name(const google::protobuf::EnumValueDescriptor& value);

template <typename Enum>
  requires google::protobuf::is_proto_enum<Enum>::value
std::string short_name(Enum value) {
  // A newer peer may send a value that this build does not know.
  const auto* known = google::protobuf::GetEnumDescriptor<Enum>()->FindValueByNumber(value);
  return known != nullptr ? short_name(*known) : std::to_string(value);
}

/// Succeeded, failed or cancelled.
bool has_ended(v1::JobState state);

/// Running or stopping.
bool holds_slots(v1::TaskState state);

/// Anything that the rank did not do on purpose and the service did not do to it.
bool is_failure(v1::Outcome outcome);

}  // namespace sla2
