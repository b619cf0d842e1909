#include "job/spec/job_draft.h"

#include <fmt/core.h>

#include <cerrno>
#include <cstring>
#include <fstream>

#include "base/error.h"
#include "base/text.h"
#include "job/spec/job_reader.h"
#include "job/spec/job_rules.h"
#include "job/spec/setting_values.h"
#include "job/spec/variant_reader.h"
#include "job/spec/variants.h"

namespace sla2 {
namespace {

namespace fs = std::filesystem;

constexpr size_t kMaxFileKib = 256;

// Stops past the limit, since the path may name a pipe, or a model's weights by mistake.
std::string read_start(const fs::path& path) {
  std::error_code ignored;
  if (fs::is_directory(path, ignored)) throw InputError("is a folder");
  std::ifstream stream(path, std::ios::binary);
  if (!stream) throw InputError(std::string("cannot be read: ") + std::strerror(errno));
  std::string bytes(kMaxFileKib * 1024 + 1, '\0');
  stream.read(bytes.data(), std::ssize(bytes));
  if (stream.bad()) throw InputError(std::string("cannot be read: ") + std::strerror(errno));
  bytes.resize(stream.gcount());
  return bytes;
}

YamlNode parse_job(const std::string& text, const std::string& file) {
  YamlNode document = parse_yaml(text, file);
  if (document.type == YamlNode::Type::kEmpty) throw InputError(file + ":1: the job file is empty");
  std::erase_if(document.children, [](const YamlNode& node) {
    if (node.key != kJobVersionKey) return false;
    if (node.text == std::to_string(kJobVersion)) return true;
    throw InputError(fmt::format("{}: the file has format version {}, and this sla2 reads version {}; upgrade sla2",
                                 node.place, printable(node.text), kJobVersion));
  });
  return document;
}

YamlNode read_document(const fs::path& file, const std::function<std::string()>& read,
                       const std::vector<std::string>& overrides) {
  const std::string name = printable(file.string());
  std::string text;
  try {
    const std::string bytes = read();
    if (bytes.size() > kMaxFileKib * 1024) throw InputError(fmt::format("is over {} KiB", kMaxFileKib));
    text = decode_text(bytes).text;
  } catch (const InputError& error) {
    throw InputError(fmt::format("{}: the job file {}", name, error.what()));
  }
  YamlNode document = parse_job(text, name);
  for (const std::string& assignment : overrides) apply_override(document, assignment);
  return document;
}

void forget_overrides(YamlNode& node) {
  node.from_override = false;
  for (YamlNode& child : node.children) forget_overrides(child);
}

JobDraft draft_of_document(YamlNode document, const fs::path& folder) {
  JobDraft draft;
  const std::vector<YamlNode> variants = take_variants(document);
  draft.job = read_job(document, folder, draft.faults);
  // A key that could not be read would be reported again as missing.
  draft.faults.throw_if_any();
  for (const YamlNode& changes : variants) {
    Faults& faults = draft.variant_faults.emplace_back("in the variant " + printable(changes.key));
    *draft.job.add_variants() = read_variant(changes, document, folder, faults);
  }
  return draft;
}

JobDraft named(JobDraft draft, const std::string& name, const fs::path& folder) {
  v1::Job& job = draft.job;
  if (!job.has_name()) job.set_name(name);
  if (job.has_output() || folder.empty()) return draft;
  if (job.name().find('/') != std::string::npos || job.name() == "." || job.name() == "..") {
    draft.faults.add("name", "'" + job.name() + "' cannot name a folder; change it, or add the key output");
    draft.faults.throw_if_any();
  }
  job.set_output(folder / "runs" / job.name());
  return draft;
}

void check_section(const settings::Message& section, const std::string& name, Faults& faults) {
  for (const settings::Field* field : settings::fields_of(*section.GetDescriptor())) {
    const std::string key = join_keys(name, field->name());
    if (field->message_type() != nullptr) {
      for (const settings::Message* part : settings::sections_of(section, *field)) check_section(*part, key, faults);
      continue;
    }
    try {
      for (const settings::Value& value : settings::values_of(section, *field)) settings::check_value(*field, value);
    } catch (const InputError& error) {
      faults.add(key, error.what());
    }
  }
}

fs::path folder_of_job_file(const fs::path& path) {
  // A pipe has no folder of its own.
  return fs::is_regular_file(path) ? fs::canonical(fs::absolute(path).parent_path()) : fs::current_path();
}

}  // namespace

JobDraft read_draft(const fs::path& path, const std::vector<std::string>& overrides) {
  YamlNode document = read_document(path, [&] { return read_start(path); }, overrides);
  const fs::path folder = folder_of_job_file(path);
  return named(draft_of_document(std::move(document), folder), path.stem(), folder);
}

JobDraft parse_draft(std::string_view bytes, const fs::path& name, const fs::path& folder,
                     const std::vector<std::string>& overrides) {
  YamlNode document = read_document(name, [&] { return std::string(bytes); }, overrides);
  // This process's working folder means nothing to the job's author.
  forget_overrides(document);
  return named(draft_of_document(std::move(document), folder), name.stem(), folder);
}

JobDraft draft_of(v1::Job job, const fs::path& folder) { return named({.job = std::move(job)}, "job", folder); }

JobDraft stored_draft(std::string_view json) { return draft_of_document(parse_job(std::string(json), "job.json"), {}); }

void check_values(const v1::Job& job) {
  Faults faults;
  check_section(job, "", faults);
  faults.throw_if_any();
}

v1::Job resolve_draft(JobDraft& draft, const std::function<void(v1::Job&)>& fill_in) {
  v1::Job job = draft.job;
  job.clear_variants();
  if (fill_in) fill_in(job);
  apply_rules(job, draft.faults);
  for (int index = 0; index < draft.job.variants_size(); ++index) {
    v1::Job variant = draft.job.variants(index);
    if (index == std::ssize(draft.variant_faults))
      draft.variant_faults.emplace_back("in the variant " + printable(variant.name()));
    variant.set_output(variant_folder(job, variant.name()));
    if (fill_in) fill_in(variant);
    add_variant(job, std::move(variant), draft.variant_faults[index]);
  }
  return job;
}

}  // namespace sla2
