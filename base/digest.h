#pragma once

#include <cstdint>
#include <filesystem>
#include <string>
#include <string_view>

// Every hash that sla2 takes. Stored files hold each kind, so none may change its algorithm.
namespace sla2 {

/// XXH3's 128 bits, as 32 hexadecimal digits.
std::string digest(std::string_view bytes);

/// The same of a file's contents, in constant memory. Throws std::system_error if it cannot be read.
std::string digest_file(const std::filesystem::path& path);

/// Likewise XXH3's 64 bits, as 16 digits. Checkpoints hold these.
std::string checksum_file(const std::filesystem::path& path);

/// XXH3's 64 bits with a seed.
uint64_t seeded_hash(std::string_view bytes, uint64_t seed);

/// A file's size and times, which any change to it changes. Empty if there is no such file.
std::string stamp_of(const std::filesystem::path& file);

/// Whether a file changed so lately that, on a file system with a coarse clock, another change could leave its stamp.
bool is_fresh(const std::filesystem::path& file);

}  // namespace sla2
