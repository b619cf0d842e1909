#pragma once

#include <string>
#include <string_view>
#include <vector>

namespace sla2::html {

/// The text as it must be written in an element or a quoted attribute to stay text.
std::string escape(std::string_view text);

/// An element around plain text, which is escaped.
std::string element(std::string_view tag, std::string_view text);

/// A table of plain text. The first row is the header. A table of figures is aligned to the right.
std::string table(const std::vector<std::vector<std::string>>& rows, bool of_figures = true);

}  // namespace sla2::html
