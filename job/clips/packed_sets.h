#pragma once

#include <filesystem>
#include <string>
#include <vector>

#include "job/clips/input_files.h"

// Parquet tables and WebDataset's tar archives are not read. sla2-unpack turns them into what is.
namespace sla2 {

/// By the name's ending.
bool is_packed(const std::filesystem::path& file);

/// Names the command that unpacks such a file, and the others in `folder`.
std::string how_to_unpack(const std::filesystem::path& file, const std::filesystem::path& folder);

/// The first that has not been unpacked. Empty if there is none.
std::filesystem::path first_packed(const std::vector<Folder>& folders);

}  // namespace sla2
