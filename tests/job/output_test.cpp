#include <atomic>
#include <latch>
#include <thread>

#include "base/files.h"
#include "job/output/checkpoint_folder.h"
#include "job/output/stored_run.h"
#include "tests/job/job_fixture.h"

namespace sla2::testing {
namespace {

namespace fs = std::filesystem;
using ::testing::AllOf;
using ::testing::ElementsAre;
using ::testing::HasSubstr;

class Output : public JobFixture {
 public:
  void save(int step) const {
    folder.write(fmt::format("runs/job/checkpoints/step-{:06}/weights.safetensors", step), "");
    folder.write(fmt::format("runs/job/checkpoints/step-{:06}/checkpoint.json", step),
                 CheckpointFolder::manifest_json(step, {}, {{"weights.safetensors", ""}}));
  }

  std::vector<int64_t> checkpoints() const { return CheckpointFolder(folder / "runs/job/checkpoints").steps(); }
};

TEST_F(Output, CheckpointThatListsAFileElsewhereIsDamaged) {
  const CheckpointFolder saved(folder / "checkpoints");
  for (const std::string name : {"weights", "../../weights", "/weights"}) {
    folder.write("checkpoints/step-000001/checkpoint.json", CheckpointFolder::manifest_json(1, {}, {{name, ""}}));
    EXPECT_EQ(saved.manifest(1).has_value(), name == "weights") << name;
  }
}

TEST_F(Output, AutoMatchesTheQuantizationThatWasChosenForIt) {
  claim(load(kStart + "attention: {quantization: fp8}\nfinetune:"));
  save(1);
  claim(load(kStart + "finetune:"));
  EXPECT_EQ(stored_job(folder / "runs/job").attention().quantization(), v1::Attention::QUANTIZATION_FP8);
  EXPECT_THROW(claim(load(kStart + "attention: {quantization: int8}\nfinetune:")), InputError);
}

TEST_F(Output, ARefusalNamesTheChangesAndTouchesNothing) {
  claim(load(kStart + "finetune:"));
  save(1);
  const std::string before = read_file(folder / "runs/job/job.json");
  EXPECT_THAT(
      error_of([&] { claim(load(kStart + "seed: 1\nfinetune: {batch: 2}")); }),
      AllOf(HasSubstr("seed changes from 0 to 1; finetune.batch changes from 64 to 2"), HasSubstr("--discard")));
  EXPECT_EQ(read_file(folder / "runs/job/job.json"), before);
  EXPECT_THAT(checkpoints(), ElementsAre(1));
}

TEST_F(Output, AJobThatHasTrainedNothingMayBecomeAnyOther) {
  claim(load(kStart + "seed: 1\nfinetune: {steps: 100}"));
  finish("prepare");
  claim(load(kStart + "seed: 2\nfinetune: {steps: 200}"));
  EXPECT_EQ(stored_job(folder / "runs/job").seed(), 2);
  EXPECT_EQ(stored_job(folder / "runs/job").finetune().warmup_steps(), 10);
}

TEST_F(Output, TheWarmUpAndTheLevelStayOnlyWhileTheirTrainingDoes) {
  claim(load(kStart + "calibrate: {sparsity: 0.9}\nfinetune: {steps: 100}"));
  save(50);
  const v1::Finetune longer = load(kStart + "calibrate: {sparsity: [0.9, 0.97]}\nfinetune: {steps: 200}").finetune();
  EXPECT_EQ(longer.warmup_steps(), 5);
  EXPECT_EQ(longer.sparsity(), 0.9);
  EXPECT_EQ(load(kStart + "calibrate: {sparsity: 0.9}\nfinetune: {steps: 200, batch: 1}").finetune().warmup_steps(),
            10);
}

TEST_F(Output, ALevelThatWasDroppedDoesNotOutlastItsSettings) {
  claim(load(kStart + "calibrate: {sparsity: [0.9, 0.97]}"));
  const fs::path dropped = finish("calibrate-0.9");
  claim(load(kStart + "calibrate: {sparsity: 0.97}"));
  EXPECT_TRUE(fs::exists(dropped));
  EXPECT_THAT(error_of([&] { claim(load(kStart + "calibrate: {sparsity: 0.97, router: top_k}")); }),
              HasSubstr("calibrate-0.9 "));
}

TEST_F(Output, FewerStepsNeedACheckpointAtOrBeforeThem) {
  claim(load(kStart + "finetune:"));
  for (const int step : {100, 150}) save(step);
  EXPECT_THAT(error_of([&] { claim(load(kStart + "finetune: {steps: 99}")); }), HasSubstr("steps 100, 150"));
  claim(load(kStart + "finetune: {steps: 120}"));
  EXPECT_THAT(checkpoints(), ElementsAre(100));
  EXPECT_TRUE(fs::exists(folder / "runs/job/replaced/1-checkpoints/step-000150"));
}

TEST_F(Output, ASubmissionGoesBackOnceHoweverManyTasksStart) {
  const v1::Job job = load(kStart + "finetune:");
  claim(job);
  for (const int step : {100, 150}) save(step);
  v1::Rerun back;
  back.set_from_step(100);
  constexpr int kTasks = 6;
  std::atomic<int> applied = 0;
  std::latch start(kTasks);
  std::vector<std::jthread> tasks(kTasks);
  for (std::jthread& task : tasks) {
    task = std::jthread([&] {
      start.arrive_and_wait();
      if (claim_output(job, "", "one", back)) ++applied;
    });
  }
  tasks.clear();
  EXPECT_EQ(applied, 1);
  EXPECT_THAT(checkpoints(), ElementsAre(100));
  save(150);
  claim_output(job, "", "one", back);
  EXPECT_THAT(checkpoints(), ElementsAre(150, 100));
}

TEST_F(Output, APausedJobDoesNotUndoWhatWasChangedMeanwhile) {
  const v1::Job paused = load(kStart + "finetune:");
  claim_output(paused, "", "paused");
  claim(load(kStart + "ranks: 2\nfinetune:"));
  EXPECT_NO_THROW(claim_output(paused, "", "paused"));
  claim(load(kStart + "finetune: {learning_rate: 1}"));
  EXPECT_THAT(error_of([&] { claim_output(paused, "", "paused"); }), HasSubstr("submit it again"));
}

TEST_F(Output, FilesOfUnknownOriginAreKept) {
  const v1::Job job = load(kStart);
  folder.write("runs/job/notes.txt", "");
  EXPECT_NO_THROW(check_output(job));
  folder.write("runs/job/model/weights", "");
  folder.write("runs/job/pretrained/notes.txt", "");
  EXPECT_THAT(error_of([&] { claim(job); }), HasSubstr("has no job.json but holds model, pretrained"));
  EXPECT_FALSE(fs::exists(folder / "runs/job/job.json"));
  folder.write("runs/job/job.json", R"({"format_version": 2})");
  EXPECT_THAT(error_of([&] { claim(job); }), AllOf(HasSubstr("format version 2"), HasSubstr("upgrade")));
}

}  // namespace
}  // namespace sla2::testing
