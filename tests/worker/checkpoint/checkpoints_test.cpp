#include "worker/checkpoint/checkpoints.h"

#include <ATen/ATen.h>
#include <gmock/gmock.h>

#include "common/error.h"
#include "common/files.h"
#include "tests/support/scratch_folder.h"

namespace sla2::checkpoint {
namespace {

namespace fs = std::filesystem;
using ::testing::HasSubstr;
using ::testing::ThrowsMessage;

State state_of(double value) {
  return {{"weights", {{"w", at::full({3, 4}, value)}}}, {"optimizer", {{"w.mean", at::full({3, 4}, -value)}}}};
}

class CheckpointsTest : public ::testing::Test {
 protected:
  CheckpointsTest() {
    fence.claim();
    for (const int step : {10, 20}) checkpoints.save(fence, step, state_of(step));
  }

  void replace_in_manifest(const std::string& from, const std::string& to) const {
    const fs::path path = checkpoints.path(20) / "checkpoint.json";
    std::string text = read_file(path);
    write_file(path, text.replace(text.find(from), from.size(), to));
  }

  testing::ScratchFolder scratch;
  Fence fence{scratch / "attempts", "job", 1};
  Checkpoints checkpoints{scratch / "checkpoints"};
};

TEST_F(CheckpointsTest, RestoresTheNewestIntoLiveTensors) {
  const State live = state_of(0);
  live.at("weights").at("w").requires_grad_(true);
  ASSERT_EQ(checkpoints.newest_intact(), 20);
  checkpoints.restore(20, live);
  EXPECT_TRUE(live.at("weights").at("w").eq(20).all().item<bool>());
  EXPECT_TRUE(live.at("optimizer").at("w.mean").eq(-20).all().item<bool>());
  EXPECT_EQ(checkpoints.path(20).filename(), "step-000020");
}

TEST_F(CheckpointsTest, PassesOverAnyAlteredTruncatedOrMissingFile) {
  for (const char* name : {"weights.safetensors", "optimizer.safetensors", "checkpoint.json"}) {
    SCOPED_TRACE(name);
    const fs::path path = checkpoints.path(20) / name;
    const std::string intact = read_file(path);
    std::string altered = intact;
    ++altered[altered.size() - 12];
    for (const std::string& damaged : {altered, intact.substr(0, intact.size() / 2), std::string()}) {
      write_file(path, damaged);
      EXPECT_EQ(checkpoints.newest_intact(), 10);
    }
    fs::remove(path);
    EXPECT_EQ(checkpoints.newest_intact(), 10);
    write_file(path, intact);
    EXPECT_EQ(checkpoints.newest_intact(), 20);
  }
}

TEST_F(CheckpointsTest, PassesOverOneThatWasRenamed) {
  fs::rename(checkpoints.path(10), checkpoints.path(30));
  EXPECT_EQ(checkpoints.newest_intact(), 20);
}

TEST_F(CheckpointsTest, KeepsTwoAndLeavesOtherFoldersAlone) {
  scratch.write("checkpoints/step-000010-mine/notes", "");
  checkpoints.save(fence, 30, state_of(30));
  EXPECT_FALSE(fs::exists(checkpoints.path(10)));
  EXPECT_TRUE(fs::exists(checkpoints.path(20)));
  EXPECT_TRUE(fs::exists(scratch / "checkpoints/step-000010-mine/notes"));
}

TEST_F(CheckpointsTest, ARedoneStepReplacesItsDamagedCheckpoint) {
  fs::remove(checkpoints.path(20) / "weights.safetensors");
  checkpoints.save(fence, 20, state_of(20));
  EXPECT_EQ(checkpoints.newest_intact(), 20);
  EXPECT_TRUE(fs::exists(checkpoints.path(10)));
}

TEST_F(CheckpointsTest, AReplacedAttemptNeitherSavesNorPrunes) {
  Fence(scratch / "attempts", "job", 2).claim();
  EXPECT_THROW(checkpoints.save(fence, 30, state_of(30)), std::runtime_error);
  EXPECT_EQ(checkpoints.newest_intact(), 20);
  EXPECT_TRUE(fs::exists(checkpoints.path(10)));
}

TEST_F(CheckpointsTest, RefusesANewerFormatRatherThanPassingOverIt) {
  replace_in_manifest("\"format_version\": 1", "\"format_version\": 2");
  EXPECT_THAT([&] { checkpoints.newest_intact(); }, ThrowsMessage<InputError>(HasSubstr("format version 2")));
}

TEST_F(CheckpointsTest, NamesATensorThatDoesNotFit) {
  const State other{{"weights", {{"w", at::zeros({4})}}}};
  EXPECT_THAT([&] { checkpoints.restore(20, other); }, ThrowsMessage<InputError>(HasSubstr("w of shape [4]")));
}

}  // namespace
}  // namespace sla2::checkpoint
