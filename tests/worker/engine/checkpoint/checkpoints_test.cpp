#include "worker/engine/checkpoint/checkpoints.h"

#include <ATen/ATen.h>
#include <gmock/gmock.h>

#include <latch>
#include <set>

#include "base/error.h"
#include "base/files.h"
#include "tests/support/scratch_folder.h"
#include "tests/worker/engine/checkpoint/faulty_disk.h"
#include "worker/engine/checkpoint/saver.h"

namespace sla2::checkpoint {
namespace {

namespace fs = std::filesystem;
using ::testing::HasSubstr;
using ::testing::ThrowsMessage;

State state_of(double value) {
  return {{"weights", whole_tensors({{"w", at::full({3, 4}, value)}})},
          {"optimizer", whole_tensors({{"w.mean", at::full({3, 4}, -value)}})}};
}

bool holds(const State& state, double value) {
  return state.at("weights").at("w").values.eq(value).all().item<bool>() &&
         state.at("optimizer").at("w.mean").values.eq(-value).all().item<bool>();
}

// One rank's run of a tensor that counts from 0 to 34.
State share_of_count(Writer writer) {
  const int64_t first = 35 * writer.index / writer.count;
  const int64_t end = 35 * (writer.index + 1) / writer.count;
  return {{"weights", {{"w", {at::arange(first, end, at::kFloat), {5, 7}, first}}}}};
}

int64_t newest_intact(const Checkpoints& checkpoints) {
  int64_t step = checkpoints.newest_before();
  while (step > 0 && !checkpoints.is_intact(step)) step = checkpoints.newest_before(step);
  return step;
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
  ASSERT_EQ(newest_intact(checkpoints), 20);
  checkpoints.restore(20, live);
  EXPECT_TRUE(holds(live, 20));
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
      EXPECT_EQ(newest_intact(checkpoints), 10);
    }
    fs::remove(path);
    EXPECT_EQ(newest_intact(checkpoints), 10);
    write_file(path, intact);
    EXPECT_EQ(newest_intact(checkpoints), 20);
  }
}

TEST_F(CheckpointsTest, PassesOverOneThatWasRenamed) {
  fs::rename(checkpoints.path(10), checkpoints.path(30));
  EXPECT_EQ(newest_intact(checkpoints), 20);
}

TEST_F(CheckpointsTest, KeepsTheNewestAndLeavesOtherFoldersAlone) {
  scratch.write("checkpoints/step-000010-mine/notes", "");
  checkpoints.save(fence, 30, state_of(30));
  checkpoints.keep_newest(fence, 2);
  EXPECT_FALSE(fs::exists(checkpoints.path(10)));
  EXPECT_TRUE(fs::exists(checkpoints.path(20)));
  EXPECT_TRUE(fs::exists(scratch / "checkpoints/step-000010-mine/notes"));
}

TEST_F(CheckpointsTest, ARedoneStepReplacesItsDamagedCheckpoint) {
  fs::remove(checkpoints.path(20) / "weights.safetensors");
  checkpoints.save(fence, 20, state_of(20));
  EXPECT_EQ(newest_intact(checkpoints), 20);
  EXPECT_TRUE(fs::exists(checkpoints.path(10)));
}

TEST_F(CheckpointsTest, ADamagedOneIsNotKeptInPlaceOfAGoodOne) {
  fs::remove(checkpoints.path(20) / "weights.safetensors");
  checkpoints.set_aside_after(fence, newest_intact(checkpoints));
  checkpoints.save(fence, 30, state_of(30));
  checkpoints.keep_newest(fence, 2);
  EXPECT_TRUE(fs::exists(checkpoints.path(10)));
  EXPECT_TRUE(fs::exists(scratch / "checkpoints/damaged-step-000020/optimizer.safetensors"));
}

TEST_F(CheckpointsTest, AReplacedAttemptNeitherSavesNorPrunes) {
  Fence(scratch / "attempts", "job", 2).claim();
  EXPECT_THROW(checkpoints.save(fence, 30, state_of(30)), std::runtime_error);
  EXPECT_THROW(checkpoints.keep_newest(fence, 1), std::runtime_error);
  EXPECT_EQ(newest_intact(checkpoints), 20);
  EXPECT_TRUE(fs::exists(checkpoints.path(10)));
}

TEST_F(CheckpointsTest, RefusesANewerFormatRatherThanPassingOverIt) {
  replace_in_manifest("\"format_version\": 2", "\"format_version\": 3");
  EXPECT_THAT([&] { newest_intact(checkpoints); }, ThrowsMessage<InputError>(HasSubstr("format version 3")));
}

TEST_F(CheckpointsTest, NamesATensorThatDoesNotFit) {
  const State other{{"weights", whole_tensors({{"w", at::zeros({4})}})}};
  EXPECT_THAT([&] { checkpoints.restore(20, other); }, ThrowsMessage<InputError>(HasSubstr("w of shape [4]")));
}

TEST_F(CheckpointsTest, WhatAnyRanksWroteAnyOthersRead) {
  for (const int writers : {1, 3, 4}) {
    const int step = 20 + writers;
    for (int index = writers - 1; index >= 0; --index) {
      EXPECT_LT(newest_intact(checkpoints), step);
      checkpoints.save(fence, step, share_of_count({index, writers}), {index, writers});
    }
    ASSERT_EQ(newest_intact(checkpoints), step);
    EXPECT_TRUE(checkpoints.read(step, "weights").take("w", {5, 7}).equal(at::arange(35, at::kFloat).view({5, 7})));
    for (int index = 0; index < 5; ++index) {
      const State live = share_of_count({index, 5});
      const at::Tensor& values = live.at("weights").at("w").values;
      const at::Tensor expected = values.clone();
      values.fill_(-1);
      checkpoints.restore(step, live);
      EXPECT_TRUE(values.equal(expected));
    }
  }
  fs::remove(checkpoints.path(24) / "weights-00003-of-00004.safetensors");
  EXPECT_EQ(newest_intact(checkpoints), 23);
}

TEST_F(CheckpointsTest, EachRankChecksItsOwnShareAndTogetherTheyCheckAll) {
  for (int index = 2; index >= 0; --index) {
    State state = share_of_count({index, 3});
    state["optimizer"] = state.at("weights");
    checkpoints.save(fence, 30, state, {index, 3});
  }
  write_file(checkpoints.path(30) / "weights-00002-of-00003.safetensors", "damaged");
  const auto verdicts = [&](int readers) {
    std::vector<bool> intact(readers);
    for (int index = 0; index < readers; ++index) intact[index] = checkpoints.is_intact(30, {index, readers});
    return intact;
  };
  EXPECT_THAT(verdicts(3), ::testing::ElementsAre(true, false, true));
  for (const int readers : {1, 2, 4, 7}) EXPECT_THAT(verdicts(readers), ::testing::Contains(false).Times(1));
  EXPECT_TRUE(checkpoints.is_intact(30, {}, "optimizer"));
}

TEST_F(CheckpointsTest, AGroupMayHaveAnyName) {
  const std::vector<std::string> names{"critic", "critic.ema", "critic-2", "low-noise.weights"};
  for (const int writers : {1, 2}) {
    for (int index = writers - 1; index >= 0; --index) {
      State state;
      for (size_t i = 0; i < names.size(); ++i) {
        Slice& slice = (state[names[i]] = share_of_count({index, writers}).at("weights")).at("w");
        slice.values = slice.values + static_cast<double>(i);
      }
      checkpoints.save(fence, 30, state, {index, writers});
    }
    for (size_t i = 0; i < names.size(); ++i) {
      EXPECT_EQ(checkpoints.read(30, names[i]).take("w", {5, 7})[0][0].item<double>(), i) << names[i];
    }
  }
}

TEST_F(CheckpointsTest, NothingIsPublishedWhileARanksPartIsMissing) {
  Saver(checkpoints, fence, share_of_count({0, 2}), {0, 2}).start(30, {});
  EXPECT_FALSE(fs::exists(checkpoints.path(30)));
}

TEST_F(CheckpointsTest, ASlowSaveHoldsTheValuesOfItsStep) {
  const State live = state_of(30);
  Saver saver(checkpoints, fence, live, {});
  std::latch trained_on(1);
  saver.start(30, {.before = [&] { trained_on.wait(); }});
  live.at("weights").at("w").values.fill_(31);
  EXPECT_TRUE(saver.is_busy());
  trained_on.count_down();
  saver.finish();
  checkpoints.restore(30, live);
  EXPECT_TRUE(holds(live, 30));
}

TEST_F(CheckpointsTest, AStateThatIsNotFiniteIsNeverSaved) {
  Saver saver(checkpoints, fence, state_of(INFINITY), {});
  saver.start(30, {});
  EXPECT_THAT([&] { saver.finish(); }, ThrowsMessage<PermanentError>(HasSubstr("w.mean is not finite after step 30")));
  EXPECT_EQ(newest_intact(checkpoints), 20);
}

// Gives the name of the call that failed, or nothing if the save made fewer calls.
std::string save_with_fault(int call, testing::FaultyDisk::Fault fault) {
  const testing::ScratchFolder scratch;
  const Fence fence(scratch / "attempts", "job", 1);
  const Checkpoints checkpoints(scratch / "checkpoints");
  fence.claim();
  for (const int step : {10, 20}) checkpoints.save(fence, step, state_of(step));
  std::string failed;
  bool reported = false;
  {
    const testing::FaultyDisk disk(call, fault);
    try {
      checkpoints.save(fence, 30, state_of(30), {1, 2});
      checkpoints.save(fence, 30, state_of(30), {0, 2});
      checkpoints.keep_newest(fence, 2);
    } catch (const std::system_error&) {
      reported = true;
    }
    failed = testing::FaultyDisk::failed_call();
  }
  SCOPED_TRACE(::testing::Message() << "call " << call << ", " << failed);
  EXPECT_EQ(reported, !failed.empty());
  const int64_t step = newest_intact(checkpoints);
  EXPECT_THAT(step, ::testing::AnyOf(30, reported ? 20 : 30));
  EXPECT_EQ(fs::exists(checkpoints.path(30)), step == 30);
  const State live = state_of(0);
  checkpoints.restore(step, live);
  EXPECT_TRUE(holds(live, step));

  const Fence next(scratch / "attempts", "job", 2);
  next.claim();
  checkpoints.save(next, 30, state_of(30));
  EXPECT_EQ(newest_intact(checkpoints), 30);
  return failed;
}

TEST(FaultyDiskTest, AFaultAtAnyCallLeavesTheLastGoodCheckpoint) {
  for (const auto fault : {testing::FaultyDisk::Fault::kOnce, testing::FaultyDisk::Fault::kPowerCut}) {
    std::set<std::string> failed;
    for (int call = 0; !failed.contains(""); ++call) failed.insert(save_with_fault(call, fault));
    EXPECT_THAT(failed, ::testing::ElementsAre("", "fsync", "mkdir", "open", "rename", "unlink", "write"));
  }
}

}  // namespace
}  // namespace sla2::checkpoint
