#pragma once

#include <gmock/gmock.h>

#include <filesystem>
#include <string>

#include "base/error.h"

namespace sla2::model {

/// A file that make_references.py wrote.
inline std::filesystem::path reference(const std::filesystem::path& name) { return SLA2_REFERENCES / name; }

/// Matches a function that throws an InputError whose message has this part.
inline auto is_refused_with(const std::string& part) {
  return ::testing::ThrowsMessage<InputError>(::testing::HasSubstr(part));
}

}  // namespace sla2::model
