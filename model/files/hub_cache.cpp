#include "model/files/hub_cache.h"

#include <algorithm>
#include <array>
#include <cctype>
#include <cstdlib>
#include <string>
#include <utility>

#include "base/error.h"
#include "base/files.h"

namespace sla2 {
namespace {

namespace fs = std::filesystem;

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
  std::error_code error;
  if (fs::exists(name, error)) return fs::absolute(name);
  if (error) throw InputError("cannot read " + name + ": " + error.message());
  if (!is_hub_name(name)) throw InputError(name + " does not exist");
  return cached_model(name);
}

fs::path cached_model(const std::string& name) {
  std::error_code error;
  const fs::path cache = cache_folder();
  const fs::path repository = cache / ("models--" + std::string(name).replace(name.find('/'), 1, "--"));
  if (fs::is_regular_file(repository / "refs/main", error)) {
    std::string revision = read_file(repository / "refs/main");
    std::erase_if(revision, [](unsigned char c) { return std::isspace(c) != 0; });
    const fs::path snapshot = repository / "snapshots" / revision;
    if (is_name_part(revision) && fs::is_directory(snapshot, error)) return fs::absolute(snapshot);
  }
  throw InputError(name + " is neither a path nor in the Hugging Face cache at " + cache.string() +
                   "; to download it, run: hf download " + name);
}

}  // namespace sla2
