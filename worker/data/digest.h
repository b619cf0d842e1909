#pragma once

#include <filesystem>
#include <string>
#include <string_view>

namespace sla2::data {

/// XXH3's 128 bits, as 32 hexadecimal digits.
std::string digest(std::string_view bytes);

/// The digest of a file's contents, in constant memory. Throws Unusable if it cannot be read.
std::string digest_file(const std::filesystem::path& path);

}  // namespace sla2::data
