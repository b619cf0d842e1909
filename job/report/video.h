#pragma once

#include <filesystem>
#include <string>

namespace sla2::html {

/// A player that holds the MP4 file itself, or a sentence that says why it does not.
std::string video(const std::filesystem::path& folder, const std::string& name);

}  // namespace sla2::html
