#pragma once

#include <filesystem>
#include <string>
#include <string_view>

namespace sla2 {

/// The file or folder at this path, or else the snapshot of a name such as google/flan-t5-small in the local Hugging
/// Face cache. Nothing is downloaded: an InputError gives the command that would.
std::filesystem::path resolve_model(std::string_view path_or_name);

/// The second of those alone. The name is one that is_hub_name().
std::filesystem::path cached_model(const std::string& name);

/// Whether the text has the form of a Hugging Face name, `owner/model`.
bool is_hub_name(std::string_view text);

}  // namespace sla2
