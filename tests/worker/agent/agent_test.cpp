#include <gmock/gmock.h>
#include <sys/wait.h>

#include <csignal>

#include "rpc/status.h"
#include "worker/agent/machine.h"
#include "worker/agent/rank_record.h"

namespace sla2::agent {
namespace {

using namespace std::chrono_literals;
using ::testing::ElementsAre;
using ::testing::HasSubstr;
using ::testing::Pair;

constexpr Time kNow = Time(1h);
constexpr int64_t kPlenty = 1'000'000'000;

std::vector<std::string> texts(const v1::RankReport& report) {
  std::vector<std::string> lines;
  for (const v1::LogLine& line : report.lines()) lines.push_back(line.text());
  return lines;
}

v1::Outcome outcome(int status, int signal, const std::string& cause = "", bool killed = false) {
  RankRecord record;
  if (!cause.empty()) record.take_events(R"({"failure": {"message": "why", "cause": "CAUSE_)" + cause + "\"}}\n", kNow);
  record.end(W_EXITCODE(status, signal), killed ? std::optional(Killing{"ordered"}) : std::nullopt, kNow);
  return record.ending()->outcome();
}

TEST(RankRecord, ReadsTheOutcomeFromTheStatusAndTheFailureEvent) {
  EXPECT_EQ(outcome(0, 0), v1::OUTCOME_DONE);
  EXPECT_EQ(outcome(1, 0, "UNSPECIFIED"), v1::OUTCOME_FAILED);
  EXPECT_EQ(outcome(1, 0, "PERMANENT"), v1::OUTCOME_PERMANENT);
  EXPECT_EQ(outcome(1, 0), v1::OUTCOME_CRASHED);
  EXPECT_EQ(outcome(2, 0), v1::OUTCOME_BAD_INPUT);
  EXPECT_EQ(outcome(3, 0), v1::OUTCOME_STOPPED);
  EXPECT_EQ(outcome(0, SIGTERM), v1::OUTCOME_STOPPED);
  EXPECT_EQ(outcome(0, SIGKILL), v1::OUTCOME_CRASHED);
  EXPECT_EQ(outcome(0, SIGKILL, "", true), v1::OUTCOME_KILLED);
  EXPECT_EQ(outcome(0, SIGSEGV, "", true), v1::OUTCOME_CRASHED);
  EXPECT_EQ(outcome(0, SIGKILL, "BAD_INPUT", true), v1::OUTCOME_BAD_INPUT);
}

TEST(RankRecord, DatesAFailureByItsEventAndNotItsExit) {
  RankRecord record;
  record.take_events("{\"failure\": {\"message\": \"out of memory\"}}\n", kNow);
  record.end(W_EXITCODE(1, 0), std::nullopt, kNow + 5s);
  EXPECT_EQ(to_time(record.ending()->time()), kNow);
}

TEST(RankRecord, LinesDoNotDependOnHowTheBytesArrive) {
  const std::string cut(RankRecord::kMostLineBytes - 1, 'x');
  const std::string bytes = "one\r\n手语\n" + cut + "é and more\nunfinished";
  for (const size_t piece : {1, 2, 7, 5000}) {
    RankRecord record;
    for (size_t at = 0; at < bytes.size(); at += piece) record.take_output(bytes.substr(at, piece), kNow);
    record.end(0, std::nullopt, kNow);
    EXPECT_THAT(texts(record.report(kPlenty, kNow)), ElementsAre("one", "手语", cut + "...", "unfinished"));
  }
}

TEST(RankRecord, RepeatsLinesUntilAcknowledgedAndEndsAfterTheLast) {
  RankRecord record;
  record.take_output("a\nb\n", kNow);
  record.end(0, std::nullopt, kNow);
  const v1::RankReport first = record.report(1, kNow);
  EXPECT_FALSE(first.has_end());
  EXPECT_THAT(texts(record.report(1, kNow)), ElementsAre("a"));
  record.acknowledge(first);
  EXPECT_THAT(texts(record.report(1, kNow)), ElementsAre("b"));
  EXPECT_TRUE(record.report(1, kNow).has_end());
}

TEST(RankRecord, DropsOldLinesButNotWarningsAndSaysSo) {
  RankRecord record;
  record.take_output("[warning] first\n", kNow);
  for (size_t i = 0; i < RankRecord::kMostUnsentLines + 2; ++i) record.take_output(std::to_string(i) + '\n', kNow);
  const std::vector<std::string> lines = texts(record.report(kPlenty, kNow));
  EXPECT_EQ(lines[0], "[warning] first");
  EXPECT_EQ(lines[1], "3");
  EXPECT_THAT(lines.back(), HasSubstr("dropped 3 lines"));
}

TEST(RankRecord, TimeLeftFollowsThisAttemptsPaceAtWhatItCountsNow) {
  RankRecord record;
  const auto left = [&](const std::string& unit, int done, Duration at) {
    record.take_events(
        R"({"progress": {"total": 100, "unit": ")" + unit + R"(", "done": )" + std::to_string(done) + "}}\n",
        kNow + at);
    const v1::RankReport report = record.report(kPlenty, kNow);
    return report.has_seconds_left() ? report.seconds_left() : -1;
  };
  EXPECT_EQ(left("steps", 50, 0s), -1);
  EXPECT_EQ(left("steps", 60, 20s), 80);
  EXPECT_EQ(left("clips", 0, 30s), -1);
  EXPECT_EQ(left("clips", 1, 31s), 99);
}

TEST(RankRecord, TellsSilenceFromStandingStill) {
  RankRecord record;
  const auto after = [&](Duration span, std::string_view events) {
    record.take_events(events, kNow);
    record.let_pass(span);
    return std::pair(to_seconds(record.silent_for()), record.report(kPlenty, kNow).still_seconds());
  };
  EXPECT_THAT(after(9s, ""), Pair(9, 9));
  EXPECT_FALSE(record.has_pulsed());
  EXPECT_THAT(after(2s, "{\"pulse\": {}}\n"), Pair(2, 2));
  EXPECT_THAT(after(1s, "{\"pulse\": {}}\n"), Pair(1, 3));
  EXPECT_THAT(after(4s, "{\"pulse\": {\"work\": \"1\"}}\n"), Pair(4, 4));

  record.end(W_EXITCODE(0, SIGKILL), Killing{"it froze", true}, kNow);
  EXPECT_EQ(record.ending()->outcome(), v1::OUTCOME_HUNG);
  EXPECT_EQ(to_time(record.ending()->time()), kNow - 4s);
}

TEST(RankRecord, RemembersItsLongestStepOrSave) {
  RankRecord record;
  record.take_events("{\"step\": {\"seconds\": 7}}\n{\"step\": {\"seconds\": 2}}\n", kNow);
  EXPECT_EQ(record.report(kPlenty, kNow).slowest_seconds(), 7);
  record.take_events("{\"saved\": {\"stallSeconds\": 1, \"writeSeconds\": 8}}\n", kNow);
  EXPECT_EQ(record.report(kPlenty, kNow).slowest_seconds(), 9);
}

TEST(RankRecord, WarnsOfABrokenEventButNotOfANewKind) {
  RankRecord record;
  record.take_events("{\"newKind\": {}}\n{broken\n", kNow);
  EXPECT_THAT(texts(record.report(kPlenty, kNow)), ElementsAre(HasSubstr("cannot be read: {broken")));
}

TEST(Machine, ReadsAContainersQuota) {
  EXPECT_EQ(cores_in_quota("250000 100000"), 2);
  EXPECT_EQ(cores_in_quota("50000 100000"), 1);
  EXPECT_EQ(cores_in_quota("max 100000"), std::nullopt);
  EXPECT_EQ(cores_in_quota("-1 100000"), std::nullopt);
  EXPECT_EQ(cores_in_quota(""), std::nullopt);
}

}  // namespace
}  // namespace sla2::agent
