#pragma once

#include <filesystem>
#include <string>

#include "job/spec/settings.h"

namespace sla2::settings {

// Both functions throw an InputError that gives the cause and the likely fix, but not the key.

/// Reads a value as people write it. A relative path starts at `folder`, and stays relative if that is empty.
Value parse_value(const Field& field, const std::string& text, const std::filesystem::path& folder);

/// Checks a value against its field's rule.
void check_value(const Field& field, const Value& value);

}  // namespace sla2::settings
