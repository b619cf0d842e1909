#include "coordinator/job_paths.h"

#include <fmt/core.h>

#include "base/error.h"
#include "base/object_address.h"
#include "base/storage_roots.h"
#include "job/spec/faults.h"
#include "job/spec/path_keys.h"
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

}  // namespace

std::string first_home(const std::vector<std::string>& roots, const std::string& user) {
  return roots.empty() ? "" : StorageRoots::home_in(roots.front(), user);
}

void check_paths(const v1::Job& job, const std::vector<std::string>& roots, const std::string& owner) {
  const StorageRoots storage(roots, owner);
  for (const auto& [holder, key, rule, value] : path_keys(job)) {
    const bool is_name = rule.kind() == v1::Rule::KIND_PATH_OR_NAME && (value == rule.word() || is_hub_name(value));
    try {
      if (rule.may_be_remote() && is_address(value)) {
        check_bucket(value, rule.written(), owner);
      } else if (!is_name) {
        (rule.written() ? storage.for_writing() : storage).check(value);
      }
    } catch (const InputError& error) {
      const std::string section = &holder == &job ? "" : "variants." + holder.name();
      throw InputError(fmt::format("{}: {}", join_keys(section, key), error.what()));
    }
  }
}

}  // namespace sla2::coordinator
