#pragma once

#include <filesystem>

namespace sla2 {

/// Whether a data folder, table or list of prompts has over 100,000 files or 16 MiB of text, so that listing its clips
/// may take hundreds of megabytes. It opens no file, and holds no names.
bool is_large_set(const std::filesystem::path& path);

}  // namespace sla2
