#include "model/files/hub_cache.h"

#include <algorithm>
#include <array>
#include <cctype>
#include <cstdlib>
#include <map>
#include <string>
#include <utility>

#include "base/files.h"
#include "base/object_address.h"

namespace sla2 {
namespace {

namespace fs = std::filesystem;

thread_local std::map<std::string, fs::path> copies_of_addresses;

std::string environment(const char* name) {
  const char* value = std::getenv(name);
  return value == nullptr ? "" : value;
}

// The order in which huggingface_hub looks.
fs::path cache_folder() {
  constexpr std::array<std::pair<const char*, const char*>, 4> kPlaces{{{"HF_HUB_CACHE", ""},
                                                                        {"HUGGINGFACE_HUB_CACHE", ""},
                                                                        {"HF_HOME", "/hub"},
                                                                        {"XDG_CACHE_HOME", "/huggingface/hub"}}};
  for (const auto& [variable, below] : kPlaces) {
    std::string folder = environment(variable);
    if (folder.starts_with("~/")) folder.replace(0, 1, environment("HOME"));
    if (!folder.empty()) return folder + below;
  }
  return environment("HOME") + "/.cache/huggingface/hub";
}

bool is_name_part(std::string_view part) {
  return !part.empty() && part.front() != '.' && part.front() != '-' && std::ranges::all_of(part, [](unsigned char c) {
    return std::isalnum(c) != 0 || c == '-' || c == '_' || c == '.';
  });
}

}  // namespace

bool is_hub_name(std::string_view text) {
  const size_t slash = text.find('/');
  return slash != std::string_view::npos && is_name_part(text.substr(0, slash)) && is_name_part(text.substr(slash + 1));
}

fs::path resolve_model(std::string_view path_or_name) {
  const std::string name(path_or_name);
  if (copies_of_addresses.contains(name)) return copies_of_addresses.at(name);
  if (has_scheme(name)) throw InputError("only a job's model.base may be an address; copy this model to a folder");
  std::error_code error;
  if (fs::exists(name, error)) return fs::absolute(name);
  if (error) throw InputError("cannot read " + name + ": " + error.message());
  if (!is_hub_name(name)) throw InputError(name + " does not exist");
  return cached_model(name);
}

fs::path cached_model(const std::string& name) {
  std::error_code error;
  const fs::path repository = hub_repository(name);
  if (fs::is_regular_file(repository / "refs/main", error)) {
    std::string revision = read_file(repository / "refs/main");
    std::erase_if(revision, [](unsigned char c) { return std::isspace(c) != 0; });
    const fs::path snapshot = repository / "snapshots" / revision;
    if (is_name_part(revision) && fs::is_directory(snapshot, error)) return fs::absolute(snapshot);
  }
  throw NotCached(name);
}

NotCached::NotCached(const std::string& missing)
    : InputError(missing + " is neither a path nor in the Hugging Face cache at " + cache_folder().string() +
                 "; unset HF_HUB_OFFLINE, or to download it, run: hf download " + missing),
      name(std::make_shared<std::string>(missing)) {}

fs::path hub_repository(const std::string& name) {
  return cache_folder() / ("models--" + std::string(name).replace(name.find('/'), 1, "--"));
}

bool is_in_hub_cache(const fs::path& path) {
  return path.string().starts_with(fs::absolute(cache_folder() / "models--").string());
}

void read_address_from(const std::string& address, const fs::path& copy) { copies_of_addresses[address] = copy; }

}  // namespace sla2
