#include "job/plan/estimate.h"
#include "job/plan/plan.h"
#include "job/spec/job_file.h"
#include "tests/job/job_fixture.h"

namespace sla2::testing {
namespace {

using ::testing::DoubleNear;
using ::testing::ElementsAre;
using ::testing::HasSubstr;
using ::testing::Pointwise;

class FewStep : public JobFixture {
 public:
  FewStep() { folder.write("wan/transformer/config.json", R"({"dim": 1536, "ffn_dim": 8960, "num_layers": 30})"); }

  const std::string start = "model: {base: ./wan}\ndata: {path: clips}\n";
};

TEST_F(FewStep, TheDefaultsAreThePapers) {
  const v1::Job job = load(start + "few_step:");
  const model::SamplerSettings sampler = few_step_sampler(job);
  EXPECT_THAT(sampler.intervals->step_counts, ElementsAre(2, 4, 8));
  EXPECT_EQ(std::tuple(sampler.intervals->count(), sampler.intervals->stride(), sampler.intervals->reach()),
            std::tuple(128, 16, 64));
  EXPECT_THAT(sampler.euler_levels(), Pointwise(DoubleNear(1e-4), {1.0, 18.0 / 19, 6.0 / 7, 2.0 / 3, 0.0}));
  EXPECT_EQ(std::tuple(job.few_step().guidance(), job.evaluate().guidance(), tuned_sparsity(job)),
            std::tuple(5, 5, 0.97));
  validate_job(job);
}

TEST_F(FewStep, ACriticTakesWhatItIsNotGivenFromTheStudent) {
  const std::string text = start + "few_step: {objective: dmd2, shift: 8, learning_rate: 3e-5, ema: 0.9}";
  const v1::Job job = load(text);
  EXPECT_THAT(few_step_sampler(job).intervals->step_counts, ElementsAre(4));
  const v1::Training taken = critic_settings(job);
  EXPECT_EQ(std::tuple(taken.shift(), taken.learning_rate(), taken.ema()), std::tuple(8, 3e-5, 0));
  const v1::Training own = critic_settings(load(text, {"few_step.critic={learning_rate: 0, sigma: {mean: 2}}"}));
  EXPECT_EQ(std::tuple(own.shift(), own.learning_rate(), own.timesteps()),
            std::tuple(1, 0, v1::TIMESTEPS_LOGIT_NORMAL));
}

TEST_F(FewStep, FollowsWhicheverStageComesLastAndIsFollowedByTheResults) {
  for (const auto& [sections, before] :
       {std::pair{"", "prepare"}, {"calibrate: {sparsity: 0.9}\n", "calibrate-0.9"}, {"finetune:\n", "finetune"}}) {
    for (const v1::Task& task : plan_tasks(load(start + sections + "few_step:"))) {
      const bool is_result = task.stage() == v1::STAGE_EXPORT || task.stage() == v1::STAGE_EVALUATE;
      if (!is_result && task.stage() != v1::STAGE_FEW_STEP) continue;
      EXPECT_THAT(task.after(), ElementsAre(is_result ? "few_step" : before));
    }
  }
}

TEST_F(FewStep, AfterStageTwoLoraNeedsATeacherOfItsOwn) {
  const auto gib = [&](const std::string& more) {
    return estimate(load(start + more + "few_step: {lora: }")).gpu_tensors_gib.at("few_step");
  };
  // 1.42 billion weights in bfloat16.
  EXPECT_NEAR(gib("finetune:\n") - gib(""), 2.67, 0.05);
}

TEST_F(FewStep, SettingsThatContradictEachOtherAreNamed) {
  for (const auto& [text, cause] : std::initializer_list<std::pair<const char*, const char*>>{
           {"few_step: {most_steps: 6}", "few_step.most_steps: must be a multiple of sampling_steps, which is 4"},
           {"few_step: {fewest_steps: 5}", "few_step.fewest_steps: must be at most"},
           {"few_step: {intervals: 12}", "few_step.intervals: must be a multiple of most_steps, which is 8"},
           {"finetune:\nfew_step: {sparsity: 0.9}", "goes on at finetune.sparsity"},
           {"calibrate:\nfew_step: {sparsity: 0.9}", "few_step.sparsity: 0.9 is not calibrated"},
           {"few_step: {critic: }", "few_step.critic: this is of dmd2"},
           {"few_step: {pdd_steps: 1}", "few_step.pdd_steps: this is of dmd2"},
           {"few_step: {objective: dmd2, most_steps: 8}", "few_step.most_steps: must be the same as dmd2's"},
           {"few_step: {objective: dmd2, fewest_steps: 2}", "few_step.fewest_steps: must be the same as dmd2's"},
           {"few_step: {objective: dmd2, steps: 9, pdd_steps: 5}",
            "few_step.steps: must be at least the student's first step of dmd2, which is 10"},
           {"few_step: {objective: dmd2, midpoint: student}", "few_step.midpoint: only steps of pdd have one"},
           {"few_step: {objective: dmd2, critic: {sigma: {max: 0}}}", "few_step.critic.sigma: min, which is 0"},
           {"few_step:\nexport: {single_file: true}", "export.single_file: one file"},
           {"few_step:\nevaluate: {guidance: 2}", "evaluate.guidance: the base is sampled"},
           {"linear: {quantization: int8}", "linear: this section needs"}}) {
    EXPECT_THAT(refusal(start + text), HasSubstr(cause));
  }
}

TEST_F(FewStep, TrainingThatIsKeptKeepsItsStepsWhenTheKeyThatGaveThemGoes) {
  const std::string text = start + "few_step:";
  claim(load(text, {"few_step.sampling_steps=2"}));
  finish("few_step");
  folder.write("runs/job/model/intervals.safetensors", "");
  const v1::FewStep kept = load(text).few_step();
  EXPECT_EQ(std::tuple(kept.fewest_steps(), kept.sampling_steps(), kept.most_steps()), std::tuple(1, 4, 4));
}

TEST_F(FewStep, SigmasGiveTheStepsAndTheSampler) {
  const std::string sigmas = "model.sampling.sigmas=[1, 0.9, 0.5, 0]";
  const v1::Job job = load(start + "finetune:", {sigmas});
  EXPECT_EQ(job.evaluate().steps(), 3);
  EXPECT_THAT(sampler_of(job.model()).euler_levels(), ElementsAre(1, 0.9, 0.5, 0));
  EXPECT_THAT(refusal(start, {sigmas, "model.sampling.steps=4"}), HasSubstr("the sigmas are for 3 steps, not 4"));
  EXPECT_THAT(refusal(start, {sigmas, "model.sampling.sampler=unipc"}), HasSubstr("for the sampler euler"));
  EXPECT_THAT(refusal(start, {"model.sampling.sigmas=[0.5, 0.9]"}), HasSubstr("sigmas must fall"));
}

TEST_F(FewStep, ABasesSigmasHoldUnlessTheJobAsksForOtherSteps) {
  folder.write("wan/sampling.json", R"({"format_version": 2, "sigmas": [1, 0.9, 0.6]})");
  for (const auto& [setting, sigmas] : {std::pair{"steps=3", 3}, {"sampler=euler", 3}, {"steps=4", 0}, {"shift=2", 0}})
    EXPECT_EQ(load(start, {std::string("model.sampling.") + setting}).model().sampling().sigmas_size(), sigmas)
        << setting;
}

TEST_F(FewStep, LorasAreAListOfPathsOrOfSections) {
  const v1::Job job = load(
      "model: {base: ./wan, loras: [a.safetensors, {path: b, strength: 0.5}]}\ndata: {path: clips}\n"
      "variants: {other: {model.loras: c}}");
  ASSERT_EQ(job.model().loras_size(), 2);
  EXPECT_EQ(job.model().loras(0).path(), folder / "a.safetensors");
  EXPECT_EQ(std::pair(job.model().loras(0).strength(), job.model().loras(1).strength()), std::pair(1.0, 0.5));
  EXPECT_EQ(job.variants(0).model().loras_size(), 1);
  EXPECT_EQ(job_from_json(job_to_json(job)).SerializeAsString(), job.SerializeAsString());
  EXPECT_THAT(refusal(start, {"model.loras=[a, {strength: 2}]"}),
              HasSubstr("model.loras[1].path: this key is required"));
  EXPECT_THAT(refusal(start, {"model.loras=[{path: a, strenght: 2}]"}), HasSubstr("did you mean strength?"));
}

}  // namespace
}  // namespace sla2::testing
