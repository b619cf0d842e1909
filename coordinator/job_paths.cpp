#include "coordinator/job_paths.h"

#include <fmt/core.h>

#include "base/error.h"
#include "base/object_address.h"
#include "base/storage_roots.h"
#include "job/spec/faults.h"
#include "job/spec/settings.h"
#include "model/files/hub_cache.h"

namespace sla2::coordinator {
namespace {

void check_value(const v1::Rule& rule, const std::string& value, const StorageRoots& storage) {
  if (rule.may_be_remote() && is_address(value)) return;
  const bool is_name = value == rule.word() || is_hub_name(value);
  if (rule.kind() != v1::Rule::KIND_PATH && (rule.kind() != v1::Rule::KIND_PATH_OR_NAME || is_name)) return;
  (rule.written() ? storage.for_writing() : storage).check(value);
}

void check_section(const settings::Message& section, const std::string& name, const StorageRoots& storage) {
  for (const settings::Field* field : settings::fields_of(*section.GetDescriptor())) {
    const std::string key = join_keys(name, field->name());
    if (field->message_type() != nullptr) {
      for (const settings::Message* part : settings::sections_of(section, *field)) check_section(*part, key, storage);
      continue;
    }
    for (const settings::Value& value : settings::values_of(section, *field)) {
      try {
        if (const auto* text = std::get_if<std::string>(&value)) check_value(settings::rule_of(*field), *text, storage);
      } catch (const InputError& error) {
        throw InputError(fmt::format("{}: {}", key, error.what()));
      }
    }
  }
}

}  // namespace

void check_paths(const v1::Job& job, const std::vector<std::string>& roots, const std::string& owner) {
  const StorageRoots storage(roots, owner);
  if (!storage.is_confined()) return;
  check_section(job, "", storage);
  for (const v1::Job& variant : job.variants()) check_section(variant, "variants." + variant.name(), storage);
}

}  // namespace sla2::coordinator
