#pragma once

#include <string>
#include <string_view>

namespace sla2 {

/// Whether the text is meant as an address in an object store, such as s3://bucket/clips, and not as a path.
inline bool is_address(std::string_view text) { return text.starts_with("s3://"); }

/// Whether it begins as any URL does.
bool has_scheme(std::string_view text);

/// Throws InputError unless it is an address with a plain bucket name and no empty, `.` or `..` part.
void check_address(std::string_view text);

/// Whether a name with slashes, such as an object's, can be a path that stays below the folder that it starts from.
bool stays_below(std::string_view name);

}  // namespace sla2
