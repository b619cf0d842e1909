#include "job/output/fence.h"

#include <gmock/gmock.h>

#include "base/error.h"
#include "base/files.h"
#include "job/output/output_lock.h"
#include "tests/support/scratch_folder.h"

namespace sla2 {
namespace {

namespace fs = std::filesystem;

class FenceTest : public ::testing::Test {
 protected:
  Fence claimed(const std::string& job_id, int attempt) const {
    Fence fence(scratch / "attempts", job_id, attempt);
    fence.claim();
    return fence;
  }

  testing::ScratchFolder scratch;
  fs::path result = scratch / "out" / "result";
};

TEST_F(FenceTest, AReplacedAttemptChangesNothing) {
  const Fence old = claimed("job", 9);
  write_file(old.draft("late"), "old");
  claimed("job", 10).write(result, "new");

  EXPECT_THROW(old.publish(old.draft("late"), result), std::runtime_error);
  EXPECT_THROW(old.write(result, "old"), std::runtime_error);
  EXPECT_THROW(old.remove(result), std::runtime_error);
  EXPECT_EQ(read_file(result), "new");
}

TEST_F(FenceTest, RecreatingItsFolderDoesNotRestoreAnAttempt) {
  const Fence old = claimed("job", 1);
  claimed("job", 2);
  create_folders(old.draft("model"));
  EXPECT_THROW(old.publish(old.draft("model"), result), std::runtime_error);
  EXPECT_FALSE(fs::exists(result));
}

TEST_F(FenceTest, AnEarlierAttemptThatStartsLateCannotTakeOver) {
  const Fence current = claimed("job", 10);
  EXPECT_THROW(claimed("job", 9), std::runtime_error);
  current.write(result, "current");
  EXPECT_EQ(read_file(result), "current");
}

TEST_F(FenceTest, AnotherSubmissionTakesOverWhateverItsNumber) {
  const Fence old = claimed("job", 5);
  claimed("job2", 1).write(result, "new");
  EXPECT_THROW(old.write(result, "old"), std::runtime_error);
  EXPECT_EQ(std::distance(fs::directory_iterator(scratch / "attempts"), {}), 1);
}

TEST_F(FenceTest, AFolderIsReplacedWhole) {
  const Fence fence = claimed("job", 1);
  scratch.write("out/result/stale", "");
  scratch.write(fence.draft("model") / "fresh", "");
  fence.publish(fence.draft("model"), result);
  EXPECT_TRUE(fs::exists(result / "fresh"));
  EXPECT_FALSE(fs::exists(result / "stale"));
}

TEST_F(FenceTest, AJobIdIsNeverAPath) { EXPECT_THROW(Fence(scratch / "attempts", "../job", 1), InputError); }

TEST(OutputLock, IsSharedWithinAJobAndEndsWithItsLastHolder) {
  const testing::ScratchFolder folder;
  EXPECT_FALSE(is_output_locked(folder / "out"));
  {
    const OutputLock first(folder / "out", "a");
    EXPECT_EQ(OutputLock(folder / "out", "a").complaint(), "");
    EXPECT_TRUE(is_output_locked(folder / "out"));
    EXPECT_THAT([&] { const OutputLock other(folder / "out", "b"); },
                ::testing::ThrowsMessage<InputError>(::testing::HasSubstr("in use")));
  }
  EXPECT_FALSE(is_output_locked(folder / "out"));
}

TEST(OutputLock, FollowsNoLinkAndSaysThatNothingIsLocked) {
  const testing::ScratchFolder folder;
  std::filesystem::create_symlink("elsewhere", folder / ".lock");
  EXPECT_THAT(OutputLock(folder.path(), "a").complaint(), ::testing::HasSubstr("cannot lock"));
  EXPECT_FALSE(std::filesystem::exists(folder / "elsewhere"));
}

}  // namespace
}  // namespace sla2
