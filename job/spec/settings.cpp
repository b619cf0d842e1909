#include "job/spec/settings.h"

#include <fmt/format.h>

#include <algorithm>
#include <map>
#include <mutex>
#include <stdexcept>

#include "base/text.h"
#include "job/spec/faults.h"

namespace sla2::settings {
namespace {

// QUANTIZATION_INT8 is written int8. A number that this version does not know stays a number.
std::string word_of(const Field& field, int number) {
  const google::protobuf::EnumDescriptor& type = *field.enum_type();
  const auto* value = type.FindValueByNumber(number);
  if (value == nullptr) return std::to_string(number);
  const size_t prefix = type.value(0)->name().rfind('_') + 1;
  return lower_case(value->name().substr(prefix));
}

int number_of(const Field& field, const std::string& word) {
  for (int i = 0; i < field.enum_type()->value_count(); ++i) {
    const int number = field.enum_type()->value(i)->number();
    if (word_of(field, number) == word) return number;
  }
  throw std::logic_error(field.full_name() + " has no value " + word);
}

Value value_at(const Message& message, const Field* field, int index) {
  const auto& access = *message.GetReflection();
  const bool list = field->is_repeated();
  switch (field->cpp_type()) {
    case Field::CPPTYPE_BOOL:
      return list ? access.GetRepeatedBool(message, field, index) : access.GetBool(message, field);
    case Field::CPPTYPE_INT32:
      return list ? access.GetRepeatedInt32(message, field, index) : access.GetInt32(message, field);
    case Field::CPPTYPE_UINT64:
      return list ? access.GetRepeatedUInt64(message, field, index) : access.GetUInt64(message, field);
    case Field::CPPTYPE_DOUBLE:
      return list ? access.GetRepeatedDouble(message, field, index) : access.GetDouble(message, field);
    case Field::CPPTYPE_STRING:
      return list ? access.GetRepeatedString(message, field, index) : access.GetString(message, field);
    case Field::CPPTYPE_ENUM:
      return word_of(*field,
                     list ? access.GetRepeatedEnumValue(message, field, index) : access.GetEnumValue(message, field));
    default:
      throw std::logic_error(field->full_name() + " has a type that job files lack");
  }
}

std::string spell_all(const std::vector<Value>& values) {
  std::vector<std::string> words;
  words.reserve(values.size());
  for (const Value& value : values) words.push_back(spell(value));
  if (words.empty()) return "";
  return words.size() == 1 ? words.front() : fmt::format("[{}]", fmt::join(words, ", "));
}

v1::Rule within(const v1::Rule& section, const Field& field) {
  v1::Rule rule = rule_of(field);
  if (!rule.read_by().empty() || rule.operational()) return rule;
  *rule.mutable_read_by() = section.read_by();
  rule.set_operational(section.operational());
  return rule;
}

void compare(const Message& there, const Message& here, const std::string& section, const v1::Rule& section_rule,
             const Filter& counts, std::vector<Difference>& found) {
  for (const Field* field : fields_of(*here.GetDescriptor())) {
    const v1::Rule rule = within(section_rule, *field);
    const std::string key = join_keys(section, field->name());
    const bool is_counted = !counts || counts(rule);
    if (field->message_type() == nullptr) {
      const std::vector<Value> was = values_of(there, *field);
      const std::vector<Value> now = values_of(here, *field);
      if (is_counted && was != now) found.push_back({key, rule, spell_all(was), spell_all(now)});
      continue;
    }
    const std::vector<const Message*> was = sections_of(there, *field);
    const std::vector<const Message*> now = sections_of(here, *field);
    const auto spell_count = [&](size_t count) {
      return count == 0 ? "" : field->is_repeated() ? fmt::format("a list of {}", count) : "given";
    };
    if (was.size() == now.size()) {
      for (size_t index = 0; index < now.size(); ++index) compare(*was[index], *now[index], key, rule, counts, found);
    } else if (is_counted) {
      found.push_back({key, rule, spell_count(was.size()), spell_count(now.size())});
    }
  }
}

}  // namespace

std::vector<const Field*> fields_of(const Section& section) {
  std::vector<const Field*> fields;
  for (int i = 0; i < section.field_count(); ++i) {
    if (section.field(i)->message_type() != &section) fields.push_back(section.field(i));
  }
  return fields;
}

const v1::Rule& rule_of(const Field& field) {
  static std::mutex mutex;
  static std::map<const Field*, v1::Rule> rules;
  const std::scoped_lock lock(mutex);
  const auto [entry, is_new] = rules.try_emplace(&field);
  if (!is_new) return entry->second;
  const Section* shared =
      field.file()->pool()->FindMessageTypeByName(field.containing_type()->options().GetExtension(v1::rules_of));
  for (const Field* source : {shared == nullptr ? nullptr : shared->FindFieldByName(field.name()), &field}) {
    if (source != nullptr) entry->second.MergeFrom(source->options().GetExtension(v1::rule));
  }
  return entry->second;
}

v1::Training training_of(const Message& section) {
  const auto& access = *section.GetReflection();
  v1::Training training;
  for (const Field* field : fields_of(*v1::Training::descriptor())) {
    const Field* own = section.GetDescriptor()->FindFieldByName(field->name());
    if (own == nullptr) continue;
    if (own->message_type() == nullptr) {
      for (const Value& value : values_of(section, *own)) add_value(training, *field, value);
    } else if (access.HasField(section, own)) {
      v1::Training::GetReflection()->MutableMessage(&training, field)->CopyFrom(access.GetMessage(section, own));
    }
  }
  return training;
}

std::vector<std::string> words_of(const Field& field) {
  std::vector<std::string> words;
  // The first value is the unspecified one.
  for (int i = 1; i < field.enum_type()->value_count(); ++i) {
    words.push_back(word_of(field, field.enum_type()->value(i)->number()));
  }
  return words;
}

std::vector<Value> values_of(const Message& message, const Field& field) {
  const auto& access = *message.GetReflection();
  const int count = field.is_repeated() ? access.FieldSize(message, &field) : int{access.HasField(message, &field)};
  std::vector<Value> values(count);
  for (int i = 0; i < count; ++i) values[i] = value_at(message, &field, i);
  return values;
}

std::vector<const Message*> sections_of(const Message& message, const Field& field) {
  const auto& access = *message.GetReflection();
  if (!field.is_repeated())
    return access.HasField(message, &field) ? std::vector{&access.GetMessage(message, &field)}
                                            : std::vector<const Message*>();
  std::vector<const Message*> sections(access.FieldSize(message, &field));
  for (int i = 0; i < std::ssize(sections); ++i) sections[i] = &access.GetRepeatedMessage(message, &field, i);
  return sections;
}

void add_value(Message& message, const Field& field, const Value& value) {
  using Access = google::protobuf::Reflection;
  const auto put = [&](auto add, auto set, const auto& typed) {
    (message.GetReflection()->*(field.is_repeated() ? add : set))(&message, &field, typed);
  };
  switch (field.cpp_type()) {
    case Field::CPPTYPE_BOOL:
      return put(&Access::AddBool, &Access::SetBool, std::get<bool>(value));
    case Field::CPPTYPE_INT32:
      return put(&Access::AddInt32, &Access::SetInt32, std::get<int32_t>(value));
    case Field::CPPTYPE_UINT64:
      return put(&Access::AddUInt64, &Access::SetUInt64, std::get<uint64_t>(value));
    case Field::CPPTYPE_DOUBLE:
      return put(&Access::AddDouble, &Access::SetDouble, std::get<double>(value));
    case Field::CPPTYPE_ENUM:
      return put(&Access::AddEnumValue, &Access::SetEnumValue, number_of(field, std::get<std::string>(value)));
    default:
      return put(&Access::AddString, &Access::SetString, std::get<std::string>(value));
  }
}

std::string spell(const Value& value) {
  return std::visit([](const auto& typed) { return fmt::format("{}", typed); }, value);
}

Filter read_by(const std::string& stage) {
  return [stage](const v1::Rule& rule) {
    return rule.read_by().empty() ? !rule.operational() : std::ranges::count(rule.read_by(), stage) > 0;
  };
}

bool is_a_move(const Difference& difference) {
  const auto& [key, rule, there, here] = difference;
  const bool is_path = rule.kind() == v1::Rule::KIND_PATH || rule.kind() == v1::Rule::KIND_PATH_OR_NAME;
  return is_path && !rule.written() && !there.empty() && !here.empty();
}

std::vector<Difference> compare(const Message& there, const Message& here, const Filter& counts) {
  std::vector<Difference> found;
  compare(there, here, "", {}, counts, found);
  return found;
}

std::vector<std::string> differences(const Message& there, const Message& here, const Filter& counts) {
  std::vector<std::string> lines;
  for (const auto& [key, rule, was, now] : compare(there, here, counts)) {
    lines.push_back(
        fmt::format("{}: {} there, {} here", key, was.empty() ? "absent" : was, now.empty() ? "absent" : now));
  }
  return lines;
}

}  // namespace sla2::settings
