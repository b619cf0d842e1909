#pragma once

#include <filesystem>
#include <string>

namespace sla2::data {

/// The caption beside a clip, as trimmed UTF-8. Throws Unusable if it is missing, empty, too long or not text.
std::string read_caption(const std::filesystem::path& clip);

}  // namespace sla2::data
