#include "job/spec/job_file.h"

#include <fmt/format.h>

#include <nlohmann/json.hpp>

#include "base/error.h"
#include "job/spec/job_draft.h"
#include "job/spec/job_rules.h"
#include "job/spec/settings.h"

namespace sla2 {
namespace {

using Json = nlohmann::ordered_json;

void add_keys(const settings::Message& message, Json& object) {
  for (const settings::Field* field : settings::fields_of(*message.GetDescriptor())) {
    const auto new_slot = [&]() -> Json& {
      return field->is_repeated() ? object[field->name()].emplace_back() : object[field->name()];
    };
    if (field->message_type() != nullptr) {
      for (const settings::Message* section : settings::sections_of(message, *field))
        add_keys(*section, new_slot() = Json::object());
      continue;
    }
    for (const settings::Value& value : settings::values_of(message, *field)) {
      std::visit([&](const auto& typed) { new_slot() = typed; }, value);
    }
  }
}

void add_changes(const Json& from, const Json& to, const std::string& path, Json& changes) {
  for (const auto& [key, value] : to.items()) {
    if (!from.contains(key) || (!value.is_object() && from[key] != value)) {
      changes[join_keys(path, key)] = value;
    } else if (value.is_object()) {
      add_changes(from[key], value, join_keys(path, key), changes);
    }
  }
  for (const auto& [key, value] : from.items()) {
    if (!to.contains(key)) changes[join_keys(path, key)] = nullptr;
  }
}

Json changes_of(const v1::Job& job, const v1::Job& variant) {
  Json from;
  Json to;
  Json changes = Json::object();
  add_keys(job, from);
  add_keys(variant, to);
  add_changes(from, to, "", changes);
  changes.erase("name");
  changes.erase("output");
  return changes;
}

std::string dump(const v1::Job& job, Json object) {
  add_keys(job, object);
  for (const v1::Job& variant : job.variants()) object["variants"][variant.name()] = changes_of(job, variant);
  return object.dump(2);
}

}  // namespace

v1::Job resolve_job(v1::Job job) {
  Faults faults;
  apply_rules(job, faults);
  return job;
}

void validate_job(const v1::Job& job) {
  const v1::Job resolved = resolve_job(job);
  std::vector<std::string> lines = settings::differences(resolved, job);
  for (int i = 0; i < job.variants_size(); ++i) {
    for (const std::string& line : settings::differences(resolved.variants(i), job.variants(i))) {
      lines.push_back(fmt::format("variants.{}.{}", job.variants(i).name(), line));
    }
  }
  if (lines.empty()) return;
  throw InputError(fmt::format("the job differs from its resolved form:\n  {}", fmt::join(lines, "\n  ")));
}

std::string job_to_json(const v1::Job& job) { return dump(job, Json::object()); }

std::string describe_changes(const v1::Job& job, const v1::Job& variant) {
  std::vector<std::string> words;
  const Json changes = changes_of(job, variant);
  for (const auto& [key, value] : changes.items()) {
    words.push_back(key + ": " + (value.is_string() ? value.get<std::string>() : value.dump()));
  }
  return fmt::format("{}", fmt::join(words, ", "));
}

std::string job_to_versioned_json(const v1::Job& job) { return dump(job, Json{{kJobVersionKey, kJobVersion}}) + "\n"; }

v1::Job job_from_json(std::string_view json) {
  JobDraft draft = stored_draft(json);
  return resolve_draft(draft, {});
}

}  // namespace sla2
