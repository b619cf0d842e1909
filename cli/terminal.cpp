#include "cli/terminal.h"

#include <fmt/core.h>
#include <unicode/uchar.h>
#include <unicode/utf8.h>

#include <algorithm>
#include <array>
#include <cmath>
#include <ctime>

#include "base/text.h"

namespace sla2::cli {
namespace {

/// The columns of the character at `next`, which it moves past.
int next_width(std::string_view text, size_t& next) {
  UChar32 c = 0;
  U8_NEXT(text.data(), next, text.size(), c);  // NOLINT(bugprone-inc-dec-in-conditions): inside ICU's macro
  if (u_charType(c) == U_NON_SPACING_MARK) return 0;
  const int kind = u_getIntPropertyValue(c, UCHAR_EAST_ASIAN_WIDTH);
  return kind == U_EA_WIDE || kind == U_EA_FULLWIDTH ? 2 : 1;
}

int width(std::string_view text) {
  int columns = 0;
  for (size_t next = 0; next < text.size();) columns += next_width(text, next);
  return columns;
}

}  // namespace

std::string table(const std::vector<Row>& rows) {
  std::vector<int> widths;
  for (const Row& row : rows) {
    widths.resize(std::max(widths.size(), row.size()));
    for (size_t i = 0; i < row.size(); ++i) widths[i] = std::max(widths[i], width(printable(row[i])));
  }
  std::string text;
  for (const Row& row : rows) {
    std::string line;
    for (size_t i = 0; i < row.size(); ++i) {
      const std::string cell = printable(row[i]);
      line += cell + std::string(widths[i] - width(cell) + 2, ' ');
    }
    text += line.substr(0, line.find_last_not_of(' ') + 1) + '\n';
  }
  return text;
}

std::string_view fit(std::string_view line, int columns) {
  for (size_t next = 0; next < line.size();) {
    const size_t start = next;
    columns -= next_width(line, next);
    if (columns < 0) return line.substr(0, start);
  }
  return line;
}

std::string format_duration(double seconds) {
  constexpr int64_t kMinute = 60;
  constexpr int64_t kHour = 60 * kMinute;
  constexpr int64_t kDay = 24 * kHour;
  const int64_t whole = std::llround(std::max(0.0, seconds));
  if (whole < kMinute) return fmt::format("{}s", whole);
  if (whole < kHour) return fmt::format("{}m {:02}s", whole / kMinute, whole % kMinute);
  if (whole < kDay) return fmt::format("{}h {:02}m", whole / kHour, whole % kHour / kMinute);
  return fmt::format("{}d {:02}h", whole / kDay, whole % kDay / kHour);
}

std::string format_time(Time time) {
  const std::time_t seconds = Clock::to_time_t(time);
  std::tm local{};
  localtime_r(&seconds, &local);
  std::array<char, 32> text{};
  return {text.data(), std::strftime(text.data(), text.size(), "%F %T", &local)};
}

}  // namespace sla2::cli
