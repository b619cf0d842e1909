#include "job/clips/prompt_list.h"
#include "job/output/output_folder.h"
#include "job/plan/estimate.h"
#include "job/plan/plan.h"
#include "job/preflight/check_inputs.h"
#include "tests/job/job_fixture.h"

namespace sla2::testing {
namespace {

using ::testing::ElementsAre;
using ::testing::HasSubstr;

class Distillation : public JobFixture {
 public:
  Distillation() {
    folder.write("wan/transformer/config.json", R"({"dim": 1536, "ffn_dim": 8960, "num_layers": 30})");
    folder.write("wan/scheduler/scheduler_config.json", R"({"flow_shift": 3})");
    folder.write("prompts.txt", "One.\nTwo.\n");
  }

  void state(const std::string& keys) const {
    folder.write("wan/sampling.json", R"({"format_version": 1, )" + keys + "}");
  }

  std::string fault_in(const std::string& name, const std::string& text) const {
    return error_of([&] { read_prompts(folder.write(name, text), {}); });
  }

  const std::string on_clips = "model: {base: ./wan}\ndata: {path: clips}\n";
  const std::string on_prompts = "model: {base: ./wan}\ndata: {prompts: prompts.txt}\n";
};

TEST_F(Distillation, AnOlderJobFileMeansWhatItDid) {
  const v1::Job job = load(on_clips + "calibrate:\nfinetune:");
  EXPECT_FALSE(job.model().has_sampling() || job.calibrate().has_shift() || job.finetune().has_objective());
  EXPECT_EQ(job.finetune().shift(), 5);
}

TEST_F(Distillation, TheModelsFolderGivesTheDefaults) {
  state(R"("steps": 12, "guidance": 2, "negative_prompt": "blur", "width": 64, "height": 32, "frames": 5)");
  const v1::Job job = load(on_prompts + "calibrate:\nfinetune:", {"model.sampling.steps=7"});
  EXPECT_EQ(job.finetune().shift(), 3);
  EXPECT_EQ(job.calibrate().shift(), 3);
  EXPECT_EQ(job.evaluate().steps(), 7);
  EXPECT_EQ(job.evaluate().guidance(), 2);
  EXPECT_EQ(job.evaluate().negative_prompt(), "blur");
  EXPECT_THAT(job.data().size(), ElementsAre("64x32"));
  EXPECT_THAT(job.data().frames(), ElementsAre(5));
  EXPECT_EQ(job_to_json(job_from_json(job_to_json(job))), job_to_json(job));
}

TEST_F(Distillation, ANewModelsJobResolvesToItself) {
  const v1::Job job = load(
      "model: {new: {dim: 64, heads: 2, layers: 1}, vae: pixels, text_encoder: a/b, sampling: {steps: 12}}\n"
      "data: {path: clips}\ncalibrate:");
  EXPECT_EQ(job_to_json(job_from_json(job_to_json(job))), job_to_json(job));
}

TEST_F(Distillation, CalibrationThatHasBegunKeepsItsLevels) {
  v1::Job begun = load(on_clips + "calibrate:\nfinetune: {shift: 9}");
  EXPECT_EQ(begun.calibrate().shift(), 9);
  begun.mutable_calibrate()->clear_shift();
  claim(begun);
  finish("calibrate-0.97");
  EXPECT_EQ(job_to_json(load(on_clips + "calibrate:\nfinetune: {shift: 9}")), job_to_json(begun));
  state(R"("steps": 12)");
  EXPECT_EQ(load(on_clips + "calibrate:\nfinetune: {shift: 9}").calibrate().shift(), 5);
}

TEST_F(Distillation, CalibrationTakesTheLevelsOfFineTuningUnlessItHasItsOwn) {
  const std::string text = on_clips + "calibrate:\nfinetune: {sigma: {max: 0.9, mean: 1.5}}";
  const v1::Job job = load(text);
  EXPECT_EQ(job.finetune().timesteps(), v1::TIMESTEPS_LOGIT_NORMAL);
  EXPECT_EQ(job.finetune().shift(), 1);
  EXPECT_EQ(job.calibrate().timesteps(), v1::TIMESTEPS_LOGIT_NORMAL);
  EXPECT_EQ(job.calibrate().shift(), 1);
  EXPECT_EQ(job.calibrate().sigma().max(), 0.9);
  EXPECT_FALSE(load(text, {"calibrate.sigma.min=0.95"}).calibrate().sigma().has_mean());
}

TEST_F(Distillation, VariantsShareABaseLossOnlyAtTheSameLevelsAndGuidance) {
  const v1::Job job = load(on_clips +
                           "finetune:\nvariants: {same: {finetune.objective: distill}, "
                           "high: {finetune.sigma.min: 0.5}, guided: {finetune: {objective: distill, guidance: 5}}}");
  EXPECT_TRUE(base_evaluation(job, "same"));
  EXPECT_FALSE(base_evaluation(job, "high"));
  EXPECT_FALSE(base_evaluation(job, "guided"));
}

TEST_F(Distillation, SettingsThatContradictEachOtherAreRefused) {
  EXPECT_THAT(refusal(on_clips + "finetune: {guidance: 5}"), HasSubstr("finetune.guidance: the diffusion loss cannot"));
  EXPECT_THAT(refusal(on_clips + "finetune: {sigma: {min: 0.5, max: 0.5}}"), HasSubstr("must be below max"));
  EXPECT_THAT(refusal(on_clips + "calibrate: {timesteps: uniform, sigma: {width: 2}}"), HasSubstr("of logit_normal"));
  EXPECT_THAT(refusal(on_clips + "finetune: {sample_every: 5}\nevaluate: {held_out_prompts: 0}"),
              HasSubstr("nothing to sample"));
  EXPECT_THAT(refusal(on_prompts, {"data.path=clips"}), HasSubstr("path and prompts exclude each other"));
  EXPECT_THAT(refusal(on_clips, {"data.clips_per_prompt=2"}), HasSubstr("needs data.prompts"));
  const std::string guided = on_clips + "finetune: {objective: distill, guidance: 3}";
  EXPECT_THAT(refusal(guided, {"evaluate.guidance=2"}), HasSubstr("with the guidance that is trained in"));
  EXPECT_THAT(refusal(guided, {"evaluate.negative_prompt=blur"}), HasSubstr("move it to model.sampling"));
  state(R"("trained_guidance": 4)");
  EXPECT_THAT(error_of([&] { check_inputs(load(on_prompts + "finetune:")); }), HasSubstr("train its guidance out"));
  EXPECT_EQ(load(on_prompts + "finetune:").evaluate().guidance(), 1);
  EXPECT_THAT(error_of([&] { check_inputs(load(on_prompts + "finetune: {objective: distill, guidance: 2}")); }),
              HasSubstr("guidance of 4 trained in, and takes no more; remove finetune.guidance"));
  state(R"("steps": 0)");
  EXPECT_THAT(error_of([&] { check_inputs(load(on_prompts)); }), HasSubstr("wan/sampling.json: sampling needs from 1"));
}

TEST_F(Distillation, APromptListIsReadAsPeopleSaveIt) {
  EXPECT_THAT(
      read_prompts(folder.write("a.txt", "\xEF\xBB\xBF One. \r\n\r\n# 2, [sic]\r\n[A] fox\r\na.png | One."), {}),
      ElementsAre(Prompt{"One."}, Prompt{"# 2, [sic]"}, Prompt{"[A] fox"}, Prompt{"a.png | One."}));
  EXPECT_THAT(read_prompts(folder.write("b.txt", std::string("\xFF\xFE\xE9\0\n\0b\0", 8)), {}),
              ElementsAre(Prompt{"é"}, Prompt{"b"}));
}

TEST_F(Distillation, AMalformedPromptListIsRefusedWithItsCause) {
  EXPECT_EQ(fault_in("a.txt", " \n\n"), "the prompt list a.txt is empty; write a prompt on each line");
  EXPECT_THAT(fault_in("a.txt", "[\n\"One\",\n\"Two\"]\n"), HasSubstr("is a table or JSON"));
  EXPECT_THAT(fault_in("a.txt", "{\"prompt\": \"One\"}\n{\"prompt\": \"Two\"}\n"), HasSubstr("is a table or JSON"));
  EXPECT_THAT(fault_in("a.CSV", "id,prompt\n1,One\n"), HasSubstr("is a table or JSON"));
  EXPECT_THAT(fault_in("a.txt", "One\n" + std::string(20000, 'a')), HasSubstr("20000 bytes in line 2"));
  EXPECT_THAT(fault_in("a.txt", std::string("\x89PNG\r\n\x1a\n\0\0\0\rIHDR", 16)), HasSubstr("not text"));
  EXPECT_THAT(error_of([&] { read_prompts(folder / "wan", {}); }), HasSubstr("is a folder"));
  folder.write("prompts.txt", "One.\nOne.\n");
  EXPECT_THAT(error_of([&] { check_inputs(load(on_prompts)); }),
              HasSubstr("data.prompts: the prompt list prompts.txt has just one"));
}

TEST_F(Distillation, TheEstimateCountsATeacherThatIsACopy) {
  const auto teacher_gib = [&](const std::string& finetune, const std::string& parallel) {
    const std::string text = on_clips + "ranks: 4\nparallel: " + parallel + "\nfinetune: " + finetune;
    return estimate(load(text, {"finetune.objective=distill"})).memory_per_gpu_gib -
           estimate(load(text)).memory_per_gpu_gib;
  };
  // 1.42 billion weights in bfloat16, and the allocator's tenth.
  EXPECT_NEAR(teacher_gib("{}", "{}"), 2.9, 0.05);
  EXPECT_NEAR(teacher_gib("{}", "{shard: full}"), 2.9 / 4, 0.05);
  EXPECT_EQ(teacher_gib("{lora: {}}", "{}"), 0);
}

}  // namespace
}  // namespace sla2::testing
