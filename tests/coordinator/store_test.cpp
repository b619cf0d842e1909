#include "coordinator/store.h"

#include <gtest/gtest.h>

namespace sla2::coordinator {
namespace {

class LogTest : public ::testing::Test {
 protected:
  LogTest() {
    for (const char* id : {"a", "b"}) store.add_job(id, {}, status(id, v1::JOB_STATE_QUEUED));
  }

  static v1::JobStatus status(const std::string& id, v1::JobState state) {
    v1::JobStatus job;
    job.set_id(id);
    job.set_state(state);
    return job;
  }

  /// A line for each letter, numbered from `first`. Capitals are warnings.
  void append(int first, std::string_view letters) {
    std::vector<v1::LogLine> lines;
    for (const char letter : letters) {
      v1::LogLine& line = lines.emplace_back();
      line.set_rank(0);
      line.set_number(first++);
      line.set_text({letter});
      line.set_warning(letter < 'a');
    }
    store.append_log("a", lines);
  }

  /// The letters, and the count of dropped lines.
  std::string read(bool warnings_only = false) {
    v1::ReadLogRequest request;
    request.set_id("a");
    request.set_warnings_only(warnings_only);
    const v1::ReadLogResponse page = store.archive().read_log(request);
    std::string letters;
    for (const v1::LogLine& line : page.lines()) letters += line.text();
    return letters + std::to_string(page.dropped());
  }

  Store store{std::nullopt, {.lines = 4, .warnings = 2, .ended_jobs = 1}};
};

TEST_F(LogTest, LineThatIsSentAgainIsStoredOnce) {
  append(1, "ab");
  append(1, "abc");
  EXPECT_EQ(read(), "abc0");
}

TEST_F(LogTest, KeepsTheNewestLinesAndWarnings) {
  append(1, "AbCdEfghij");
  EXPECT_EQ(read(), "CEghij4");
  EXPECT_EQ(read(true), "CE0");
}

TEST_F(LogTest, OnlyTheJobsThatEndedLastKeepTheirs) {
  append(1, "ab");
  store.update_job({}, status("a", v1::JOB_STATE_FAILED));
  EXPECT_EQ(read(), "ab0");
  store.update_job({}, status("b", v1::JOB_STATE_SUCCEEDED));
  EXPECT_EQ(read(), "2");
}

}  // namespace
}  // namespace sla2::coordinator
