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

using Task = v1::ClipCheck;

// A path need not be UTF-8.
std::vector<Task> tasks_for(const Gang& gang, int count) {
  std::vector<Task> tasks(gang.rank == 0 ? count : 0);
  for (size_t i = 0; i < tasks.size(); ++i) {
    tasks[i].set_index(i);
    tasks[i].set_file(std::string("3:\0\xFF", 4));
  }
  return tasks;
}

TEST(Gang, EachTaskIsDoneOnceAndEveryRankTakesPart) {
  for (const auto& [size, threads, count] : {std::array{1, 1, 5}, {3, 1, 10}, {2, 3, 31}, {4, 1, 2}, {2, 1, 0}}) {
    std::map<size_t, Task> results;
    std::atomic<int> calls = 0;
    int64_t last_done = 0;
    const auto work = [&, threads = threads, count = count](Gang& gang) {
      gang.progress = [&](const std::string& /*unit*/, int64_t done, int64_t /*total*/) {
        EXPECT_GE(done, last_done);
        last_done = done;
      };
      const auto add_rank = [&](Task task) {
        ++calls;
        task.set_file(task.file() + std::to_string(gang.rank));
        return task;
      };
      share<Task, Task>(
          gang, tasks_for(gang, count),
          {"tasks", threads, add_rank, [&](size_t index, const Task& result) { results[index] = result; }});
    };
    EXPECT_THAT(run_gang(size, work), Each(""));
    EXPECT_EQ(calls, count);
    EXPECT_EQ(last_done, count);
    std::set<std::string> ranks;
    for (const Task& task : tasks_for({}, count)) {
      const Task& result = results[task.index()];
      EXPECT_EQ(result.index(), task.index());
      ASSERT_TRUE(result.file().starts_with(task.file()));
      ranks.insert(result.file());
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
      share<Task, Task>(gang, tasks_for(gang, 30),
                        {.work =
                             [&](const Task& /*task*/) {
                               ++done;
                               return Task();
                             },
                         .take = [&](size_t /*index*/, const Task& /*result*/) { ++taken; },
                         .after_round = [&](bool is_leaving) { was_told = is_leaving; }});
    };
    EXPECT_THAT(run_gang(3, work), Each("stopped on request"));
    EXPECT_LT(done, 10);
    EXPECT_EQ(taken, done);
    EXPECT_TRUE(was_told);
  }
}

TEST(Gang, BadInputOnOneRankIsEveryRanksError) {
  const auto fail_on_four = [](const Task& task) { return task.index() == 4 ? throw InputError("four") : task; };
  const auto work = [&](Gang& gang) {
    share<Task, Task>(gang, tasks_for(gang, 9),
                      {.work = fail_on_four, .take = [](size_t /*index*/, const Task& /*result*/) {}});
  };
  EXPECT_THAT(run_gang(3, work), Each("four"));
  EXPECT_THAT(run_gang(3, [](Gang& gang) { lead(gang, [] { throw InputError("the leader's"); }); }),
              Each("the leader's"));
}

}  // namespace
}  // namespace sla2::data
