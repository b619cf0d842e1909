#pragma once

#include <string>
#include <string_view>
#include <vector>

#include "base/clock.h"

namespace sla2::cli {

using Row = std::vector<std::string>;

/// A line for each row, with the columns aligned. Cells are made printable.
std::string table(const std::vector<Row>& rows);

/// The start of a printable line that fills at most this many columns of a terminal.
std::string_view fit(std::string_view line, int columns);

/// "45s", "3m 05s", "2h 10m", "4d 03h".
std::string format_duration(double seconds);

/// Local time, to the second.
std::string format_time(Time time);

}  // namespace sla2::cli
