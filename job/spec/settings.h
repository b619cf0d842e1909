#pragma once

#include <google/protobuf/message.h>

#include <cstdint>
#include <functional>
#include <string>
#include <variant>
#include <vector>

#include "sla2/v1/job.pb.h"
#include "sla2/v1/rule.pb.h"

/// A job's fields by reflection, as a job file sees them.
namespace sla2::settings {

using Message = google::protobuf::Message;
using Section = google::protobuf::Descriptor;
using Field = google::protobuf::FieldDescriptor;

/// One value of a field. An enum's value is its word, such as "int8".
using Value = std::variant<bool, int32_t, uint64_t, double, std::string>;

/// In the order of the schema. A job's variants are no setting, and are left out.
std::vector<const Field*> fields_of(const Section& section);

const v1::Rule& rule_of(const Field& field);

/// Those of the settings for training that a stage's section has.
v1::Training training_of(const Message& section);

/// The words that an enum field takes.
std::vector<std::string> words_of(const Field& field);

/// None if the field is absent, and several for a list. The field is not a section.
std::vector<Value> values_of(const Message& message, const Field& field);

/// Likewise for a field that is a section, or a list of them.
std::vector<const Message*> sections_of(const Message& message, const Field& field);

/// Sets the field, or extends its list. The value has the field's type.
void add_value(Message& message, const Field& field, const Value& value);

/// As a job file would spell it.
std::string spell(const Value& value);

/// Which keys count, by their rules. A key's rule takes from its section's what it does not say itself.
using Filter = std::function<bool(const v1::Rule&)>;

/// The keys that a stage reads.
Filter read_by(const std::string& stage);

/// A key whose values differ, as a job file would spell them. A section differs as a whole if one side lacks it.
struct Difference {
  std::string key;
  v1::Rule rule;
  /// Empty where the key is absent.
  std::string there;
  std::string here;
};

/// Whether an input only has another path. Inputs are known by their contents.
bool is_a_move(const Difference& difference);

std::vector<Difference> compare(const Message& there, const Message& here, const Filter& counts = {});

/// A line for each key whose values differ, such as "seed: 0 there, 1 here".
std::vector<std::string> differences(const Message& there, const Message& here, const Filter& counts = {});

}  // namespace sla2::settings
