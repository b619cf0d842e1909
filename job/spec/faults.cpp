#include "job/spec/faults.h"

#include <fmt/format.h>

#include <algorithm>

#include "base/error.h"
#include "base/text.h"
#include "base/wording.h"

namespace sla2 {

std::string Faults::line_of(const std::string& key, const std::string& cause) const {
  std::string located = key;
  while (!located.empty() && !places_.contains(located)) {
    const size_t parent_end = located.find_last_of(".[");
    located.resize(parent_end == std::string::npos ? 0 : parent_end);
  }
  std::string line = places_.contains(located) ? places_.at(located) + ": " : "";
  if (!key.empty()) line += (key.ends_with(']') ? key.substr(0, key.rfind('[')) : key) + ": ";
  return printable(line) + printable_lines(cause) + (scope_.empty() ? "" : " (" + printable(scope_) + ")");
}

void Faults::throw_if_any() const {
  if (lines_.empty()) return;
  constexpr ptrdiff_t kMostShown = 10;
  const ptrdiff_t shown = std::min(std::ssize(lines_), kMostShown);
  std::string message = fmt::format("{}", fmt::join(lines_.begin(), lines_.begin() + shown, "\n"));
  if (shown < std::ssize(lines_)) message += fmt::format("\nand {} more", std::ssize(lines_) - shown);
  throw InputError(message);
}

std::string join_keys(const std::string& section, const std::string& key) {
  return section.empty() ? key : section + "." + key;
}

}  // namespace sla2
