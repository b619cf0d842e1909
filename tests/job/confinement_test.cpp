#include "job/preflight/confinement.h"

#include <gmock/gmock.h>

#include "base/error.h"
#include "tests/support/scratch_folder.h"

namespace sla2 {
namespace {

namespace fs = std::filesystem;

// Why a job is refused once `link`, below the storage, leads out of it. Empty if it is not.
std::string refusal(const std::string& link, const std::string& base = "") {
  const testing::ScratchFolder scratch;
  scratch.write("outside/secret", "");
  scratch.write("storage/wan/transformer/config.json", "{}");
  fs::create_directories((scratch / "storage" / link).parent_path());
  fs::create_symlink(scratch / "outside", scratch / "storage" / link);

  v1::Job job;
  job.set_output(scratch / "storage/out");
  job.mutable_model()->set_base(base.empty() ? (scratch / "storage/wan/transformer").string() : base);
  job.mutable_data()->set_path(scratch / "storage/clips");
  job.mutable_data()->set_cache(scratch / "storage/cache");
  job.mutable_finetune();
  v1::Job variant = job;
  variant.set_name("a");
  variant.set_output(scratch / "storage/out/variants/a");
  *job.add_variants() = variant;
  v1::Task task;
  task.set_stage(v1::STAGE_PREPARE);
  const fs::path home = fs::current_path();
  fs::current_path(scratch.path());
  std::string message;
  try {
    check_confined(job, task, StorageRoots({scratch / "storage"}));
  } catch (const InputError& error) {
    message = error.what();
  }
  fs::current_path(home);
  return message;
}

TEST(Confinement, NoLinkThatATaskFollowsLeadsOutside) {
  for (const char* link :
       {"wan/transformer/weights", "wan/vae", "wan/text_encoder/x", "clips/more", "cache/text", "out/checkpoints",
        "out/tasks/finetune", "out/model/transformer", "out/model/model_index.json", "out/variants",
        "out/variants/a/vbench/tuned", "out/variants/a/tasks/evaluate/1-base.safetensors"}) {
    EXPECT_THAT(refusal(link), ::testing::HasSubstr("outside the coordinator's storage")) << link;
  }
}

// The same for a job of Alice's, once `link`, in her home, leads to `target`, in the storage.
std::string refusal_of_alice(const std::string& link, const std::string& target) {
  const testing::ScratchFolder storage;
  const fs::path home = storage / "users/alice";
  storage.write("users/alice/wan/transformer/config.json", "{}");
  fs::create_directories(storage / target);
  fs::create_directories((home / link).parent_path());
  fs::create_symlink(storage / target, home / link);

  v1::Job job;
  job.set_output(home / "out");
  job.mutable_model()->set_base(home / "wan/transformer");
  job.mutable_data()->set_path(home / "clips");
  job.mutable_data()->set_cache(home / "cache");
  job.mutable_finetune()->set_from(home / "from");
  v1::Task task;
  task.set_stage(v1::STAGE_PREPARE);
  try {
    check_confined(job, task, StorageRoots({storage.path()}, "alice"));
  } catch (const InputError& error) {
    return error.what();
  }
  return "";
}

TEST(Confinement, AUsersLinksReadNoOtherHomeAndWriteOnlyInTheirOwn) {
  for (const char* link : {"wan/transformer/weights", "clips/more", "from/weights"}) {
    EXPECT_THAT(refusal_of_alice(link, "users/bob/run"), ::testing::HasSubstr("home that is not alice's")) << link;
    EXPECT_EQ(refusal_of_alice(link, "common"), "") << link;
  }
  for (const char* link : {"cache/text", "out/checkpoints", "out/tasks/finetune"}) {
    EXPECT_THAT(refusal_of_alice(link, "common"), ::testing::HasSubstr("outside the home of alice")) << link;
    EXPECT_EQ(refusal_of_alice(link, "users/alice/more"), "") << link;
  }
}

TEST(Confinement, OtherLinksAreLeftAlone) {
  EXPECT_EQ(refusal("elsewhere"), "");
  EXPECT_EQ(refusal("out/model/text_encoder"), "");
  EXPECT_EQ(refusal("out/variants/a/model/text_encoder"), "");
}

TEST(Confinement, ANameIsNoWayToAPathOfTheWorkers) {
  EXPECT_EQ(refusal("elsewhere", "Wan-AI/Wan2.1-T2V-1.3B"), "");
  EXPECT_THAT(refusal("elsewhere", "outside/secret"), ::testing::HasSubstr("outside the coordinator's storage"));
}

}  // namespace
}  // namespace sla2
