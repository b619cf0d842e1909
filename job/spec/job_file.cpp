#include "job/spec/job_file.h"

#include <fmt/format.h>

#include <cerrno>
#include <cstring>
#include <fstream>
#include <nlohmann/json.hpp>

#include "base/error.h"
#include "base/text.h"
#include "job/spec/job_reader.h"
#include "job/spec/job_rules.h"
#include "job/spec/settings.h"
#include "job/spec/variant_reader.h"

namespace sla2 {
namespace {

namespace fs = std::filesystem;
using Json = nlohmann::ordered_json;

constexpr std::streamsize kMaxFileKib = 256;
constexpr const char* kVersionKey = "format_version";
constexpr int kVersion = 1;

// Stops at the limit, since the path may name a pipe, or a model's weights by mistake.
std::string read_job_text(const fs::path& path) {
  try {
    std::error_code ignored;
    if (fs::is_directory(path, ignored)) throw InputError("is a folder");
    std::ifstream stream(path, std::ios::binary);
    if (!stream) throw InputError(std::string("cannot be read: ") + std::strerror(errno));
    std::string bytes(kMaxFileKib * 1024 + 1, '\0');
    if (stream.read(bytes.data(), std::ssize(bytes))) throw InputError(fmt::format("is over {} KiB", kMaxFileKib));
    if (stream.bad()) throw InputError(std::string("cannot be read: ") + std::strerror(errno));
    bytes.resize(stream.gcount());
    return decode_text(bytes).text;
  } catch (const InputError& error) {
    throw InputError(fmt::format("{}: the job file {}", printable(path.string()), error.what()));
  }
}

YamlNode parse_job(const std::string& text, const std::string& file) {
  YamlNode document = parse_yaml(text, file);
  if (document.type == YamlNode::Type::kEmpty) throw InputError(file + ":1: the job file is empty");
  std::erase_if(document.children, [](const YamlNode& node) {
    if (node.key != kVersionKey) return false;
    if (node.text == std::to_string(kVersion)) return true;
    throw InputError(fmt::format("{}: the file has format version {}, and this sla2 reads version {}; upgrade sla2",
                                 node.place, printable(node.text), kVersion));
  });
  return document;
}

void name_after_file(v1::Job& job, const fs::path& file, const fs::path& folder, Faults& faults) {
  if (!job.has_name()) job.set_name(file.stem());
  if (job.has_output()) return;
  if (job.name().find('/') != std::string::npos || job.name() == "." || job.name() == "..") {
    faults.add("name", "'" + job.name() + "' cannot name a folder; change it, or add the key output");
  }
  job.set_output(folder / "runs" / job.name());
}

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

v1::Job read_job_file(const fs::path& path, const std::vector<std::string>& overrides,
                      const std::function<void(v1::Job&)>& fill_in, Faults& faults) {
  YamlNode document = parse_job(read_job_text(path), printable(path.string()));
  for (const std::string& assignment : overrides) apply_override(document, assignment);
  // A pipe has no folder of its own.
  const fs::path folder =
      fs::is_regular_file(path) ? fs::canonical(fs::absolute(path).parent_path()) : fs::current_path();
  const std::vector<YamlNode> variants = take_variants(document);
  v1::Job job = read_job(document, folder, faults);
  // A key that could not be read would be reported again as missing.
  faults.throw_if_any();
  name_after_file(job, path, folder, faults);
  fill_in(job);
  apply_rules(job, faults);
  read_variants(variants, document, folder, fill_in, job);
  return job;
}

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

std::string job_to_versioned_json(const v1::Job& job) { return dump(job, Json{{kVersionKey, kVersion}}) + "\n"; }

v1::Job job_from_json(std::string_view json) {
  Faults faults;
  YamlNode document = parse_job(std::string(json), "job.json");
  const std::vector<YamlNode> variants = take_variants(document);
  v1::Job job = read_job(document, {}, faults);
  faults.throw_if_any();
  apply_rules(job, faults);
  read_variants(variants, document, {}, {}, job);
  return job;
}

}  // namespace sla2
