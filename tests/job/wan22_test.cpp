#include <fmt/format.h>

#include "job/clips/prompt_list.h"
#include "job/plan/estimate.h"
#include "job/plan/plan.h"
#include "job/preflight/check_inputs.h"
#include "job/spec/job_file.h"
#include "model/files/stored_model.h"
#include "tests/job/job_fixture.h"

namespace sla2::testing {
namespace {

using ::testing::ElementsAre;
using ::testing::HasSubstr;
using ::testing::IsEmpty;

class Wan22 : public JobFixture {
 public:
  Wan22() {
    for (const char* expert : {"high_noise_model", "low_noise_model"}) {
      config(fmt::format("t2v/{}", expert), "");
      config(fmt::format("i2v/{}", expert), R"(, "in_dim": 36, "model_type": "i2v")");
    }
    config("ti2v", R"(, "in_dim": 48, "out_dim": 48, "model_type": "ti2v")");
    config("wan21", "");
    for (const char* name : {"a.mp4", "a.txt", "b.mp4", "b.txt"}) folder.write(fmt::format("clips/{}", name), "x");
  }

  void config(const std::string& path, const std::string& more) const {
    folder.write(path + "/config.json", R"({"dim": 5120, "ffn_dim": 13824, "num_layers": 40)" + more + "}");
  }

  static std::string start(const std::string& base) { return "model: {base: ./" + base + "}\ndata: {path: clips}\n"; }

  std::string fault(const std::string& text, const std::vector<std::string>& overrides = {}) const {
    return error_of([&] { check_inputs(load(text, overrides)); });
  }

  std::vector<std::string> found(const std::string& source) const {
    std::vector<std::string> names;
    for (const std::string& path : model::find_transformers(folder / source))
      names.push_back(std::filesystem::path(path).lexically_relative(folder.path()));
    return names;
  }
};

TEST_F(Wan22, EachModelBringsItsMakersDefaults) {
  const auto defaults = [&](const std::string& base) {
    const v1::Job job = load(start(base) + "finetune:");
    validate_job(job);
    EXPECT_EQ(job_from_json(job_to_json(job)).SerializeAsString(), job.SerializeAsString());
    const model::SamplerSettings sampler = sampler_of(job.model());
    return fmt::format("{} {} {} {}: {} {} {}/{} {} {}", model_spec(job).kind, job.data().size(0), job.data().frames(0),
                       job.data().fps(), job.evaluate().steps(), sampler.shift, job.evaluate().guidance(),
                       sampler.guidance_of(1), sampler.boundary, job.finetune().shift());
  };
  EXPECT_EQ(defaults("wan21"), "wan21_t2v 832x480 81 16: 50 5 5/5 0 5");
  EXPECT_EQ(defaults("t2v"), "wan22_t2v 1280x720 81 16: 40 12 4/3 0.875 12");
  EXPECT_EQ(defaults("i2v"), "wan22_i2v 1280x720 81 16: 40 5 3.5/3.5 0.9 5");
  EXPECT_EQ(defaults("ti2v"), "wan22_ti2v 1280x704 121 24: 50 5 5/5 0 5");
  EXPECT_FALSE(load(start("wan21")).model().has_kind());
}

TEST_F(Wan22, AnotherStrengthOfGuidanceHoldsForBothExperts) {
  const v1::Job usual = load(start("t2v"));
  const model::ModelPart low = model_spec(usual).parts().back();
  EXPECT_EQ(std::pair(guidance_of(usual.model(), low, 4), guidance_of(usual.model(), low, 6)), std::pair(3.0, 6.0));
  EXPECT_EQ(sampler_of(load(start("t2v"), {"model.sampling.guidance=6"}).model()).guidance_of(1), 6);
}

TEST_F(Wan22, EachExpertHasAChainOfItsOwn) {
  std::vector<std::string> lines;
  for (const v1::Task& task :
       plan_tasks(load(start("t2v") + "calibrate: {sparsity: 0.9}\nfinetune:\nfew_step:\nevaluate: {skip: true}"))) {
    lines.push_back(
        fmt::format("{} {}-{} <{}", task.name(), task.sigma().min(), task.sigma().max(), fmt::join(task.after(), " ")));
  }
  EXPECT_THAT(lines, ElementsAre("prepare 0-0 <", "calibrate-high_noise-0.9 0.875-1 <prepare",
                                 "calibrate-low_noise-0.9 0-0.875 <prepare",
                                 "finetune-high_noise 0.875-1 <calibrate-high_noise-0.9",
                                 "finetune-low_noise 0-0.875 <calibrate-low_noise-0.9",
                                 "few_step-high_noise 0.875-1 <finetune-high_noise",
                                 "few_step-low_noise 0-0.875 <finetune-low_noise few_step-high_noise",
                                 "export 0-0 <few_step-high_noise few_step-low_noise"));
}

TEST_F(Wan22, HalfOfAFewStepModelsStepsAreEachExperts) {
  for (const char* base : {"t2v", "i2v"}) {
    model::SamplerSettings sampler = few_step_sampler(load(start(base) + "few_step: {fewest_steps: 1}"));
    EXPECT_THAT(sampler.intervals->step_counts, ElementsAre(2, 4, 8));
    for (const int64_t steps : sampler.intervals->step_counts) {
      sampler.steps = steps;
      const std::vector<double> levels = sampler.euler_levels();
      for (int64_t step = 0; step < steps; ++step) EXPECT_EQ(sampler.expert_at(1000 * levels[step]), 2 * step / steps);
      EXPECT_NEAR(levels[steps / 2], sampler.boundary, 1e-4);
    }
  }
}

TEST_F(Wan22, ExpertsAreFoundByTheNamesThatPeopleHave) {
  for (const auto& [high, low] : std::initializer_list<std::pair<std::string, std::string>>{
           {"a/wan2.2_t2v_high_noise_14B_fp8_scaled.safetensors", "a/wan2.2_t2v_low_noise_14B_fp8_scaled.safetensors"},
           {"b/Wan2_2-T2V-A14B_HIGH_fp8_KJ.safetensors", "b/Wan2_2-T2V-A14B-LOW_fp8_KJ.safetensors"},
           {"c/Wan2.2-I2V-A14B-HighNoise.safetensors", "c/Wan2.2-I2V-A14B-LowNoise.safetensors"},
           {"d/mixT2V_t2vHighNoise.safetensors", "d/mixT2V_t2vLowNoise.safetensors"},
           {"e/myMixHighNoise.safetensors", "e/myMixLowNoise.safetensors"},
           {"f/wan22_low_angle_high_fp16.safetensors", "f/wan22_low_angle_low_fp16.safetensors"}}) {
    folder.write(high, "");
    EXPECT_THAT(error_of([&] { found(high); }),
                HasSubstr("high-noise expert of a Wan2.2 model, and the low-noise one is not"));
    folder.write(low, "");
    for (const std::string& source : {high, low, high.substr(0, 1)}) EXPECT_THAT(found(source), ElementsAre(high, low));
  }
  folder.write("a/wan2.2_i2v_low_noise_14B_fp8_scaled.safetensors", "");
  EXPECT_THAT(error_of([&] { found("a/wan2.2_i2v_low_noise_14B_fp8_scaled.safetensors"); }),
              HasSubstr("high-noise one is not"));
  folder.write("t2v/low_noise_model/diffusion_pytorch_model.safetensors", "");
  for (const char* source : {"t2v", "t2v/high_noise_model/", "t2v/low_noise_model/diffusion_pytorch_model.safetensors"})
    EXPECT_THAT(found(source), ElementsAre("t2v/high_noise_model", "t2v/low_noise_model"));
  for (const std::string name :
       {"wan2.1_high_quality.safetensors", "slow_noise.safetensors", "wan21-1.3b-low_noise-footage.safetensors",
        "my-low-noise-footage.safetensors", "Wan2.2-TI2V-5B-high.safetensors", "wan22_low_poly.safetensors",
        "wan2.2_ti2v_flow.safetensors"}) {
    folder.write(name, "");
    EXPECT_THAT(found(name), ElementsAre(name));
  }
}

TEST_F(Wan22, APipelineStatesItsBoundaryAndAJobMayGiveTheSecondExpert) {
  config("pipeline/transformer", "");
  folder.write("pipeline/model_index.json", R"({"boundary_ratio": 0.8})");
  EXPECT_THAT(fault(start("pipeline")), HasSubstr("the low-noise one is not beside it"));
  config("pipeline/transformer_2", "");
  EXPECT_EQ(model_spec(load(start("pipeline"))).parts().back().most_sigma, 0.8);
  config("other", "");
  EXPECT_EQ(model_spec(load(start("wan21"), {"model.low_noise=" + (folder / "other").string()})).kind, "wan22_t2v");
}

TEST_F(Wan22, WhatDoesNotFitTheModelIsNamed) {
  const auto second = [&](const char* path) { return "model.low_noise=" + (folder / path).string(); };
  EXPECT_THAT(fault(start("t2v")), IsEmpty());
  EXPECT_THAT(fault(start("t2v/low_noise_model"), {second("t2v/high_noise_model")}), HasSubstr("by their names"));
  for (const char* name : {"whole/transformer", "whole/transformer_2"}) config(name, "");
  EXPECT_THAT(fault(start("wan21"), {second("whole")}), HasSubstr("by their names"));
  folder.write("whole/sla2_2/router.safetensors", "");
  EXPECT_THAT(fault(start("whole")), HasSubstr("one has a router and the other none"));
  EXPECT_THAT(fault(start("wan21"), {second("wan21")}), HasSubstr("is given as both experts"));
  EXPECT_THAT(fault(start("t2v"), {second("i2v/low_noise_model")}), HasSubstr("not the experts of one model"));
  EXPECT_THAT(fault(start("t2v"), {"model.kind=wan22_i2v"}), HasSubstr("is Wan2.2 text-to-video A14B, and model.kind"));
  EXPECT_THAT(fault(start("wan21"), {"model.boundary=0.5"}), HasSubstr("for a model with two experts"));
  EXPECT_THAT(fault(start("ti2v"), {"model.vae=pixels"}), HasSubstr("needs the 48 of Wan2.2's VAE"));
  EXPECT_THAT(fault(start("ti2v"), {"data.size=1280x720"}),
              HasSubstr("not multiples of 32; the nearest size is 1280x736"));
  EXPECT_THAT(fault(start("t2v") + "finetune: {sigma: {max: 0.8}}"), HasSubstr("leaves one expert nothing"));
  EXPECT_THAT(fault(start("t2v") + "finetune: {sample_every: 5}"), HasSubstr("a video takes both experts"));
  EXPECT_THAT(fault(start("t2v") + "few_step: {sampling_steps: 3}"), HasSubstr("a multiple of the number of experts"));
  EXPECT_THAT(fault(start("i2v") + "finetune:\nevaluate: {prompts: A cat.}"), HasSubstr("needs a picture for each"));
}

TEST_F(Wan22, ItsRelativesAreNamedAsWhatTheyAre) {
  for (const auto& [more, name] : std::initializer_list<std::pair<const char*, const char*>>{
           {R"(, "_class_name": "WanVACETransformer3DModel")", "a Wan VACE model"},
           {R"(, "_class_name": "WanModel_S2V", "model_type": "s2v")", "a Wan2.2 S2V"},
           {R"(, "_class_name": "WanAnimateTransformer3DModel", "image_dim": 1280)", "a Wan2.2 Animate model"},
           {R"(, "in_channels": 36, "image_dim": 1280)", "a Wan2.1 image-to-video model"},
           {R"(, "in_dim": 52, "model_type": "i2v")", "of 52 input channels, such as Wan Fun"}}) {
    config("relative", more);
    EXPECT_THAT(fault(start("relative")), HasSubstr(name));
  }
}

TEST_F(Wan22, ALoraGoesToTheExpertThatItIsFor) {
  const v1::Job job =
      load(start("t2v"), {"model.loras=[style, wan22_low_angle_HIGH, {path: fast_high_noise_2, expert: both}, "
                          "{path: other, expert: low_noise}]"});
  std::vector<std::string> takers;
  for (const v1::GivenLora& lora : job.model().loras()) {
    takers.emplace_back();
    for (const model::ModelPart& part : model_spec(job).parts())
      takers.back() += is_for(lora, part) ? part.name.substr(0, 1) : "";
  }
  EXPECT_THAT(takers, ElementsAre("hl", "h", "hl", "l"));
}

TEST_F(Wan22, APromptListMayNamePictures) {
  const auto cat = folder.write("lists/pictures/A cat.JPG", "");
  const auto read = [&](const std::string& text, model::PictureInput input) {
    return read_prompts(folder.write("lists/a.txt", text), input);
  };
  EXPECT_THAT(read("\"pictures/A cat.JPG\" | One | two.\npictures\\a cat.jpg\tThree.\nFour | five.",
                   model::PictureInput::kFirstFrame),
              ElementsAre(Prompt{"One | two.", cat}, Prompt{"Three.", cat}, Prompt{"Four | five."}));
  for (const auto& [text, cause] : {std::pair{"\nOne.", "names no picture before a bar in line 2"},
                                    {"pictures/A cat.JPG |", "a picture and no prompt in line 1"},
                                    {"dog.png | One.", "names the picture lists/dog.png, which is not there"}}) {
    EXPECT_THAT(error_of([&] { read(text, model::PictureInput::kChannels); }), HasSubstr(cause));
  }
  EXPECT_THAT(error_of([&] { read("cat.jpg, One.", model::PictureInput::kFirstFrame); }), HasSubstr("before a bar"));
  const auto outside = folder.write("lists/b.txt", "../clips/a.png | One.");
  folder.write("clips/a.png", "");
  EXPECT_THAT(
      error_of([&] { read_prompts(outside, model::PictureInput::kChannels, "", StorageRoots({folder / "lists"})); }),
      HasSubstr("outside"));
}

TEST_F(Wan22, AnExpertTrainsInTheMemoryOfOneTransformerAndInStageThreeBesideTheFirst) {
  const auto gib = [&](const std::string& base, const std::string& stage) {
    return estimate(load(start(base) + stage + ":", {"data.size=832x480"})).gpu_tensors_gib.at(stage);
  };
  EXPECT_EQ(gib("t2v", "finetune"), gib("wan21", "finetune"));
  // 14.3 billion weights in bfloat16, but for those of the timestep and the intervals.
  EXPECT_NEAR(gib("t2v", "few_step") - gib("wan21", "few_step"), 27.1, 0.2);
}

}  // namespace
}  // namespace sla2::testing
