#pragma once

#include <filesystem>
#include <vector>

// Seeing what another machine has just published. For up to a minute, an NFS client answers from memory what a name
// stands for, or that it is absent. Opening the name's folder makes it ask the server whether that has changed.
namespace sla2 {

/// Opens each folder that leads to the path.
void look_again(const std::filesystem::path& path);

/// Whether there is anything at the path, a broken link included. It looks again before it says no.
bool is_there(const std::filesystem::path& path);

/// Looks again at a folder and at all below it, except within those to `skip`. It follows no link.
void look_again_below(const std::filesystem::path& folder, const std::vector<std::filesystem::path>& skip = {});

}  // namespace sla2
