#pragma once

#include <filesystem>
#include <optional>

#include "coordinator/shared/descriptor.h"

namespace sla2 {

/// Locks a file, which it creates if need be, until the descriptor is closed or the process dies.
/// Nothing if another holds the lock.
std::optional<Descriptor> try_lock(const std::filesystem::path& path);

/// Whether the file exists and is locked. Asking does not disturb one who is about to lock it.
bool is_locked(const std::filesystem::path& path);

}  // namespace sla2
