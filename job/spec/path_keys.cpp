#include "job/spec/path_keys.h"

#include "job/spec/faults.h"
#include "job/spec/settings.h"

namespace sla2 {
namespace {

using Replace = std::function<std::string(const PathKey&)>;

void replace_in(settings::Message& section, const std::string& name, const v1::Job& job, const Replace& replace) {
  const google::protobuf::Reflection& fields = *section.GetReflection();
  for (const settings::Field* field : settings::fields_of(*section.GetDescriptor())) {
    const v1::Rule& rule = settings::rule_of(*field);
    const bool takes_path = rule.kind() == v1::Rule::KIND_PATH || rule.kind() == v1::Rule::KIND_PATH_OR_NAME;
    const std::string key = join_keys(name, field->name());
    if (field->message_type() == nullptr) {
      if (!takes_path) continue;
      const std::vector<settings::Value> values = settings::values_of(section, *field);
      fields.ClearField(&section, field);
      for (const settings::Value& value : values)
        settings::add_value(section, *field, replace({job, key, rule, std::get<std::string>(value)}));
    } else if (field->is_repeated()) {
      for (int index = 0; index < fields.FieldSize(section, field); ++index)
        replace_in(*fields.MutableRepeatedMessage(&section, field, index), key, job, replace);
    } else if (fields.HasField(section, field)) {
      replace_in(*fields.MutableMessage(&section, field), key, job, replace);
    }
  }
}

}  // namespace

std::vector<PathKey> path_keys(const v1::Job& job) {
  std::vector<PathKey> keys;
  with_paths(job, [&](const PathKey& one) { return keys.emplace_back(one).value; });
  return keys;
}

v1::Job with_paths(const v1::Job& job, const Replace& replace) {
  v1::Job changed = job;
  replace_in(changed, "", job, replace);
  for (int index = 0; index < job.variants_size(); ++index)
    replace_in(*changed.mutable_variants(index), "", job.variants(index), replace);
  return changed;
}

}  // namespace sla2
