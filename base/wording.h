#pragma once

#include <string>
#include <string_view>

namespace sla2 {

/// Twelve lower-case letters and digits: 60 random bits.
std::string random_id();

/// Text that protobuf accepts and a terminal only shows: as printable(), but line breaks stay.
/// Text beyond `most_bytes` is cut between two characters, and ends in "...".
std::string printable_lines(std::string_view text, size_t most_bytes = std::string::npos);

/// "1 slot", "2 slots".
std::string counted(long count, std::string_view noun);

}  // namespace sla2
