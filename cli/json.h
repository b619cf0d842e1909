#pragma once

#include <google/protobuf/message.h>

#include <string>

#include "sla2/v1/service.pb.h"

namespace sla2::cli {

// What --json prints: one indented object. Unlike protobuf's own JSON it has the schema's field names, enum values as
// the tables show them, zeros written out, and 64-bit integers as numbers.

std::string to_json(const google::protobuf::Message& message);

/// The id alone. Warnings go to standard error.
std::string submission_json(const v1::SubmitJobResponse& submitted, bool with_output);

/// Each worker's offer and its state in one object.
std::string workers_json(const v1::ListWorkersResponse& workers);

}  // namespace sla2::cli
