#pragma once

#include <filesystem>
#include <optional>

#include "base/descriptor.h"

namespace sla2 {

/// Locks a file, which it creates if need be, until the descriptor is closed or the process dies.
/// Nothing if another holds the lock.
std::optional<Descriptor> try_lock(const std::filesystem::path& path);

}  // namespace sla2
