#include "worker/engine/data/gang.h"

#include <gmock/gmock.h>

#include <atomic>
#include <map>
#include <set>

#include "base/error.h"
#include "tests/worker/engine/data/threaded_gang.h"

namespace sla2::data {
namespace {

using ::testing::Each;
using testing::run_gang;

// Their fields hold what a careless packing would trip on.
std::vector<Fields> tasks_for(const Gang& gang, int count) {
  std::vector<Fields> tasks(gang.rank == 0 ? count : 0);
  for (size_t i = 0; i < tasks.size(); ++i) tasks[i] = {std::to_string(i), "", std::string("3:\0\xFF", 4)};
  return tasks;
}

TEST(Gang, EachTaskIsDoneOnceAndEveryRankTakesPart) {
  for (const auto& [size, threads, count] : {std::array{1, 1, 5}, {3, 1, 10}, {2, 3, 31}, {4, 1, 2}, {2, 1, 0}}) {
    std::map<size_t, Fields> results;
    std::atomic<int> calls = 0;
    int64_t last_done = 0;
    const auto work = [&, threads = threads, count = count](Gang& gang) {
      gang.progress = [&](const std::string& /*unit*/, int64_t done, int64_t /*total*/) {
        EXPECT_GE(done, last_done);
        last_done = done;
      };
      const auto add_rank = [&](Fields task) {
        ++calls;
        task.push_back(std::to_string(gang.rank));
        return task;
      };
      share(gang, tasks_for(gang, count),
            {"tasks", threads, add_rank, [&](size_t index, const Fields& result) { results[index] = result; }});
    };
    EXPECT_THAT(run_gang(size, work), Each(""));
    EXPECT_EQ(calls, count);
    EXPECT_EQ(last_done, count);
    std::set<std::string> ranks;
    for (Fields& task : tasks_for({}, count)) {
      const Fields& result = results[std::stoi(task[0])];
      ASSERT_FALSE(result.empty());
      task.push_back(*ranks.insert(result.back()).first);
      EXPECT_EQ(result, task);
    }
    EXPECT_EQ(ranks.size(), std::min(size, count));
  }
}

TEST(Gang, AStopOnAnyOneRankEndsAllTogetherAndLosesNoResult) {
  for (const int asked : {0, 1, 2}) {
    std::atomic<int> done = 0;
    int taken = 0;
    bool was_told = false;
    const auto work = [&](Gang& gang) {
      gang.wants_stop = [&] { return gang.rank == asked && done >= 4; };
      share(gang, tasks_for(gang, 30),
            {.work = [&](const Fields& /*task*/) { return Fields{std::to_string(++done)}; },
             .take = [&](size_t /*index*/, const Fields& /*result*/) { ++taken; },
             .after_round = [&](bool is_leaving) { was_told = is_leaving; }});
    };
    EXPECT_THAT(run_gang(3, work), Each("stopped on request"));
    EXPECT_LT(done, 10);
    EXPECT_EQ(taken, done);
    EXPECT_TRUE(was_told);
  }
}

TEST(Gang, BadInputOnOneRankIsEveryRanksError) {
  const auto fail_on_four = [](const Fields& task) { return task[0] == "4" ? throw InputError("four") : task; };
  const auto work = [&](Gang& gang) {
    share(gang, tasks_for(gang, 9), {.work = fail_on_four, .take = [](size_t /*index*/, const Fields& /*result*/) {}});
  };
  EXPECT_THAT(run_gang(3, work), Each("four"));
  EXPECT_THAT(run_gang(3, [](Gang& gang) { lead(gang, [] { throw InputError("the leader's"); }); }),
              Each("the leader's"));
}

}  // namespace
}  // namespace sla2::data
