#include "cli/terminal.h"

#include <gtest/gtest.h>

namespace sla2::cli {
namespace {

TEST(Layout, AlignsColumnsByWhatATerminalShows) {
  EXPECT_EQ(table({{"手语", "a"}, {"e\u0301", "b"}, {"abc", ""}}), "手语  a\ne\u0301     b\nabc\n");
  EXPECT_EQ(fit("a手语", 4), "a手");
}

TEST(Layout, CellCannotControlTheTerminal) {
  const std::string text = table({{"a\nb\x1b[2J"}});
  EXPECT_EQ(text.find_first_of("\n\x1b"), text.size() - 1);
}

TEST(Layout, DurationsShowTheirTwoLargestUnits) {
  EXPECT_EQ(format_duration(-1), "0s");
  EXPECT_EQ(format_duration(59.6), "1m 00s");
  EXPECT_EQ(format_duration(7800), "2h 10m");
  EXPECT_EQ(format_duration(356400), "4d 03h");
}

}  // namespace
}  // namespace sla2::cli
