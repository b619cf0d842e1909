#include "base/files.h"
#include "job/remote/delivery.h"
#include "job/remote/hub_layouts.h"
#include "tests/job/job_fixture.h"

namespace sla2::testing {
namespace {

namespace fs = std::filesystem;
using model::Part;
using remote::weights_among;
using ::testing::ElementsAre;
using ::testing::HasSubstr;
using ::testing::IsEmpty;
using ::testing::Not;

using Addresses = JobFixture;

TEST_F(Addresses, AreKeptAsTextForTheKeysThatMayBeRemote) {
  const v1::Job job = load(kStart + "finetune:", {"data.path=s3://my.bucket/a b,c=d/", "export.to=s3://other"});
  EXPECT_EQ(job.data().path(), "s3://my.bucket/a b,c=d");
  EXPECT_EQ(job.export_().to(), "s3://other");
  for (const std::string key : {"output", "data.cache", "model.vae", "model.low_noise", "finetune.from"})
    EXPECT_THAT(refusal(kStart, {key + "=s3://bucket/x"}), HasSubstr(key + ": this key takes a path, and no address"));
}

TEST_F(Addresses, HoldNoOptionsKeysOrWaysOut) {
  const auto fault = [&](const std::string& address) { return refusal("data:\n  path: " + address); };
  EXPECT_THAT(fault("gs://bucket/x"), HasSubstr("only addresses that begin with s3://"));
  for (const char* address : {"s3://", "s3://-v/x", "s3://b,endpoint=x:y", "s3://key:secret@bucket/x"})
    EXPECT_THAT(fault(address), AllOf(HasSubstr("a bucket's name has only"), Not(HasSubstr("secret"))));
  for (const char* address : {"s3://b/../other", "s3://b//x", "s3://b/x/."})
    EXPECT_THAT(fault(address), HasSubstr("a part of the address is empty"));
}

TEST(HubLayouts, EachPartOfWansOwnLayoutIsTakenAlone) {
  const std::vector<std::string> files{"Wan2.1_VAE.pth",
                                       "assets/a.mp4",
                                       "config.json",
                                       "diffusion_pytorch_model-00001-of-00002.safetensors",
                                       "diffusion_pytorch_model-00002-of-00002.safetensors",
                                       "models_clip_open-clip-xlm-roberta-large-vit-huge-14.pth",
                                       "models_t5_umt5-xxl-enc-bf16.pth"};
  EXPECT_THAT(weights_among(files, Part::kDit, true), ElementsAre(files[3], files[4]));
  EXPECT_THAT(weights_among(files, Part::kCodec, true), ElementsAre(files[0]));
  EXPECT_THAT(weights_among(files, Part::kTextEncoder, false), ElementsAre(files[6]));
  EXPECT_THAT(weights_among({files[3], files[4]}, Part::kCodec, true), IsEmpty());
}

TEST(HubLayouts, BothExpertsAreTakenButNoChoiceIsMadeAmongModels) {
  const std::vector<std::string> folders{"high_noise_model/diffusion_pytorch_model.safetensors",
                                         "low_noise_model/diffusion_pytorch_model.safetensors"};
  EXPECT_EQ(weights_among(folders, Part::kDit, true), folders);
  std::vector<std::string> files{"split_files/diffusion_models/wan2.2_t2v_high_noise_14B_fp16.safetensors",
                                 "split_files/diffusion_models/wan2.2_t2v_low_noise_14B_fp16.safetensors"};
  EXPECT_EQ(weights_among(files, Part::kDit, true), files);
  files.emplace_back("split_files/diffusion_models/wan2.2_ti2v_5B_fp16.safetensors");
  EXPECT_THROW(weights_among(files, Part::kDit, true), InputError);
}

class Deliveries : public JobFixture {
 public:
  void SetUp() override {
    fence.claim();
    for (const char* name : {"model_index.json", "sampling.json", "sla2/router.safetensors", kWeights}) put(name, "1");
  }

  void put(const std::string& name, const std::string& text) const { folder.write("runs/job/model/" + name, text); }

  void send(const remote::Watch& watch = {}, const StorageRoots& storage = {}) const {
    remote::Delivery(job, "", storage, watch).send(Artifacts(job.output()), fence);
  }

  static constexpr const char* kWeights = "transformer/diffusion_pytorch_model.safetensors";
  v1::Job job = load(kStart + "finetune:\nexport: {to: copy}\nvariants: {other: {seed: 1}}");
  Fence fence{folder / "attempts", "job", 1};
};

TEST_F(Deliveries, WhereverOneIsCutTheWeightsAreAbsentOrAmongTheirOwnSettings) {
  struct Cut : std::exception {};
  send();
  folder.write("copy/sla2/notes.txt", "mine");
  bool was_cut = true;
  for (int calls = 0; was_cut; ++calls) {
    const std::string text = "version " + std::to_string(calls);
    for (const char* name : {"sampling.json", "sla2/router.safetensors", kWeights}) put(name, text);
    int left = calls;
    was_cut = false;
    try {
      send({[&](int64_t, int64_t) { left-- == 0 ? throw Cut() : void(); }});
    } catch (const Cut&) {
      was_cut = true;
    }
    if (fs::exists(folder / "copy" / kWeights)) {
      for (const char* name : {"sampling.json", "sla2/router.safetensors", kWeights})
        EXPECT_EQ(read_file(folder / "copy" / name), text);
    } else {
      EXPECT_FALSE(fs::exists(folder / "copy/model_index.json"));
    }
    send();
    EXPECT_EQ(read_file(folder / "copy" / kWeights), text);
    EXPECT_TRUE(remote::Delivery(job, "", {}, {}).stands());
  }
  EXPECT_EQ(read_file(folder / "copy/sla2/notes.txt"), "mine");
}

TEST_F(Deliveries, TheRecordOfVersion1SaysWhatMayBeRemoved) {
  folder.write("copy/sla2-export.json",
               fmt::format(R"({{"format_version": 1, "run": "{}", "files": {{"old.json": "0", "../job.yaml": "0"}}}})",
                           job.output()));
  folder.write("copy/old.json", "");
  folder.write("copy/sampling.json", "another's");
  EXPECT_THAT(error_of([&] { send(); }), HasSubstr("has a sampling.json that is not this job's"));
  fs::remove(folder / "copy/sampling.json");
  send();
  EXPECT_FALSE(fs::exists(folder / "copy/old.json"));
  EXPECT_TRUE(fs::exists(folder / "job.yaml"));
}

TEST_F(Deliveries, AVariantHasAPlaceOfItsOwn) {
  folder.write("runs/job/variants/other/model/model_index.json", "2");
  remote::Delivery(job, "other", {}, {}).send(Artifacts(job.output()), fence);
  send();
  EXPECT_EQ(read_file(folder / "copy/variants/other/model_index.json"), "2");
  EXPECT_EQ(read_file(folder / "copy/model_index.json"), "1");
}

TEST_F(Deliveries, NoLinkLeadsOutOfTheStorageAndNoReplacedAttemptSends) {
  const StorageRoots storage({folder / "runs", folder / "copy"});
  fs::create_symlink(folder / "job.yaml", folder / "runs/job/model/secret");
  EXPECT_THAT(error_of([&] { send({}, storage); }), HasSubstr("secret leads outside"));
  fs::remove(folder / "runs/job/model/secret");
  Fence(folder / "attempts", "job", 2).claim();
  EXPECT_THROW(send(), std::runtime_error);
  EXPECT_FALSE(fs::exists(folder / "copy"));
}

}  // namespace
}  // namespace sla2::testing
