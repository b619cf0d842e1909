#pragma once

#include <google/protobuf/message.h>

#include <string>

#include "coordinator/sqlite.h"

// The tables of the coordinator's database. A TEXT column has a message as protobuf's JSON, and a BLOB in binary.
namespace sla2::coordinator {

/// Brings the tables up to date. Throws InputError, with `name` in it, if a newer sla2 has made them.
void migrate(Database& database, const std::string& name);

std::string to_json(const google::protobuf::Message& message);

/// These throw std::runtime_error if the message is damaged.
void parse_json(const std::string& json, google::protobuf::Message& message);
void parse_binary(const std::string& bytes, google::protobuf::Message& message);

}  // namespace sla2::coordinator
