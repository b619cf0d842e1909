#pragma once

#include <filesystem>
#include <nlohmann/json_fwd.hpp>
#include <string_view>

#include "model/files/limits.h"

namespace sla2::model {

/// Parses a JSON object, but first makes sure, in no more memory than its longest string, that it is within the limits.
/// Throws FormatError with a predicate, such as "is not valid JSON". With `unique_keys`, it also does for a key that
/// the outermost object repeats.
nlohmann::json parse_bounded_object(std::string_view text, const JsonLimits& limits, bool unique_keys = false);

/// The same of a file. Throws InputError.
nlohmann::json read_bounded_object(const std::filesystem::path& path, const JsonLimits& limits);

}  // namespace sla2::model
