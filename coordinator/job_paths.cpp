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

/// The workers have one set of keys for everybody, so each bucket has homes as a storage root does.
void check_bucket(const std::string& address, bool is_written, const std::string& owner) {
  if (owner.empty()) return;
  const std::string bucket = address.substr(0, address.find('/', address.find("//") + 2));
  const std::filesystem::path home = StorageRoots::home_in(bucket, owner);
  const std::string folder = address + '/';
  if (folder.starts_with(home.string() + '/')) return;
  if (is_written) {
    throw InputError(
        fmt::format("{} lies outside the home of {}, who writes only in {}", address, owner, home.string()));
  }
  const std::string homes = home.parent_path().string() + '/';
  if (folder.starts_with(homes) || homes.starts_with(folder)) {
    throw InputError(
        fmt::format("{} lies in or above a home that is not {}'s; those are in {}", address, owner, homes));
  }
}

class PathCheck {
 public:
  PathCheck(const std::vector<std::string>& roots, const std::string& owner) : storage_(roots, owner), owner_(owner) {}

  void check(const settings::Message& section, const std::string& name) const {
    for (const settings::Field* field : settings::fields_of(*section.GetDescriptor())) {
      const std::string key = join_keys(name, field->name());
      if (field->message_type() != nullptr) {
        for (const settings::Message* part : settings::sections_of(section, *field)) check(*part, key);
        continue;
      }
      for (const settings::Value& value : settings::values_of(section, *field)) {
        try {
          if (const auto* text = std::get_if<std::string>(&value)) check_text(settings::rule_of(*field), *text);
        } catch (const InputError& error) {
          throw InputError(fmt::format("{}: {}", key, error.what()));
        }
      }
    }
  }

 private:
  void check_text(const v1::Rule& rule, const std::string& text) const {
    if (rule.may_be_remote() && is_address(text)) return check_bucket(text, rule.written(), owner_);
    const bool is_name = text == rule.word() || is_hub_name(text);
    if (rule.kind() != v1::Rule::KIND_PATH && (rule.kind() != v1::Rule::KIND_PATH_OR_NAME || is_name)) return;
    (rule.written() ? storage_.for_writing() : storage_).check(text);
  }

  StorageRoots storage_;
  std::string owner_;
};

}  // namespace

void check_paths(const v1::Job& job, const std::vector<std::string>& roots, const std::string& owner) {
  const PathCheck paths(roots, owner);
  paths.check(job, "");
  for (const v1::Job& variant : job.variants()) paths.check(variant, "variants." + variant.name());
}

}  // namespace sla2::coordinator
