#include "job/output/kept_work.h"

#include <gmock/gmock.h>

#include "base/files.h"
#include "tests/support/scratch_folder.h"

namespace sla2 {
namespace {

namespace fs = std::filesystem;

class KeptWorkTest : public ::testing::Test {
 protected:
  KeptWorkTest() {
    job.set_output(scratch / "out");
    job.mutable_data()->set_cache(scratch / "cache");
    job.add_variants()->mutable_data()->set_cache(scratch / "other-cache");
  }

  // Each file is a second younger than the last, whatever the file system's clock can tell apart.
  bool counts(const std::string& file) {
    const KeptWork earlier(job);
    create_folders((scratch / file).parent_path());
    write_file(scratch / file, "");
    fs::last_write_time(scratch / file, time += std::chrono::seconds(1));
    return KeptWork(job).has_more_than(earlier);
  }

  testing::ScratchFolder scratch;
  v1::Job job;
  fs::file_time_type time = fs::file_time_type::clock::now();
};

TEST_F(KeptWorkTest, WhatSparesALaterRunWorkCounts) {
  for (const char* file :
       {"cache/latents/a.safetensors", "other-cache/text/b.safetensors", "out/tasks/calibrate-0.9/result.json",
        "out/variants/sla/checkpoints/step-000001/checkpoint.json", "out/tasks/evaluate/partial.json",
        "out/tasks/evaluate/partial.json"}) {
    EXPECT_TRUE(counts(file)) << file;
  }
}

TEST_F(KeptWorkTest, WhatEveryRunWritesDoesNot) {
  for (const char* file :
       {"out/job.json", "out/tasks/prepare/result.json", "out/report.json", "out/tasks/finetune/activity.json",
        "out/tensorboard/finetune/events", "cache/index/a.json"}) {
    EXPECT_FALSE(counts(file)) << file;
  }
}

TEST_F(KeptWorkTest, NorDoesMovingAResult) {
  ASSERT_TRUE(counts("out/tasks/finetune/result.json") && counts("out/tasks/export/result.json"));
  const KeptWork earlier(job);
  fs::rename(scratch / "out/tasks/finetune/result.json", scratch / "out/tasks/finetune/partial.json");
  fs::rename(scratch / "out/tasks/export", scratch / "out/replaced");
  EXPECT_FALSE(KeptWork(job).has_more_than(earlier));
}

}  // namespace
}  // namespace sla2
