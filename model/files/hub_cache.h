#pragma once

#include <filesystem>
#include <memory>
#include <string>
#include <string_view>

#include "base/error.h"

// Finds models that are not given by a path. Nothing here downloads: job/remote/ has done that before.
namespace sla2 {

/// The file or folder at this path, or else the snapshot of a name such as google/flan-t5-small in the local Hugging
/// Face cache, or what an address is read from. Throws InputError.
std::filesystem::path resolve_model(std::string_view path_or_name);

/// The second of those alone. The name is one that is_hub_name().
std::filesystem::path cached_model(const std::string& name);

/// What those two throw for a name that the cache lacks.
struct NotCached : InputError {
  explicit NotCached(const std::string& missing);

  /// Shared, so that copying the error cannot throw.
  std::shared_ptr<const std::string> name;
};

/// The name's folder in the cache, which need not exist.
std::filesystem::path hub_repository(const std::string& name);
bool is_in_hub_cache(const std::filesystem::path& path);

/// Whether the text has the form of a Hugging Face name, `owner/model`.
bool is_hub_name(std::string_view text);

/// For checking a job: from now on, this thread reads the model at an address from a copy, which may lack the weights.
void read_address_from(const std::string& address, const std::filesystem::path& copy);

}  // namespace sla2
