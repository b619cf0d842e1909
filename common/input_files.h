#pragma once

#include <filesystem>
#include <vector>

#include "sla2/v1/job.pb.h"

namespace sla2 {

// Both functions pass over hidden files and folders, and throw InputError if a folder cannot be read.

/// The video files in a resolved job's data folder and below it, relative to it and sorted. Links are followed. The
/// job's own output and cache are left out.
std::vector<std::filesystem::path> find_clips(const v1::Job& job);

/// The full paths of the safetensors files in a folder, sorted.
std::vector<std::filesystem::path> find_recordings(const std::filesystem::path& folder);

}  // namespace sla2
