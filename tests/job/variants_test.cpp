#include <map>

#include "job/output/stored_run.h"
#include "job/plan/plan.h"
#include "job/spec/settings.h"
#include "tests/job/job_fixture.h"

namespace sla2::testing {
namespace {

using ::testing::ElementsAre;
using ::testing::HasSubstr;
using ::testing::Pair;
using ::testing::UnorderedElementsAre;

class Variants : public JobFixture {
 public:
  const std::string start = kStart + "calibrate: {sparsity: [0.9, 0.97]}\nfinetune: {steps: 100}\nvariants:\n";
};

TEST_F(Variants, EachIsTheJobWithItsKeysSetBeforeDefaultsAreDerived) {
  const std::vector<std::pair<std::string, std::vector<std::string>>> cases = {
      {"{calibrate.router: soft, finetune.steps: 400}", {"calibrate.router=soft", "finetune.steps=400"}},
      {"{calibrate: {sparsity: 85%}}", {"calibrate.sparsity=0.85"}},
      {"{calibrate: null, finetune.lora: {}}", {"calibrate=null", "finetune.lora={}"}},
      {"{threads: 3, finetune: ~}", {"threads=3", "finetune=null"}},
      {"{}", {}}};
  for (auto [changes, overrides] : cases) {
    const v1::Job job = load(start + "  a: " + changes);
    overrides.insert(overrides.end(), {"variants=null", "name=a", "output=" + job.output() + "/variants/a",
                                       "data.cache=" + job.data().cache()});
    EXPECT_EQ(job.variants(0).DebugString(), load(start, overrides).DebugString()) << changes;
    EXPECT_EQ(job_from_json(job_to_json(job)).DebugString(), job.DebugString()) << changes;
    EXPECT_EQ(error_of([&] { validate_job(job); }), "") << changes;
  }
}

TEST_F(Variants, OverridesReachTheJobAndItsVariants) {
  const v1::Job job = load(start + "  a: {attention.method: sla}\n  b: {}",
                           {"seed=7", "variants.b=null", "variants.a.attention.method=vsa"});
  ASSERT_EQ(job.variants_size(), 1);
  EXPECT_EQ(job.variants(0).seed(), 7);
  EXPECT_EQ(describe_changes(job, job.variants(0)), "attention.method: vsa");
}

TEST_F(Variants, WorkThatIsTheSameIsDoneOnce) {
  const v1::Job job = load(start +
                           "  plain: {finetune.quantization_aware: false, calibrate.sparsity: [0.5, 0.97]}\n"
                           "  full: {attention.method: full, finetune: null}\n"
                           "  other: {seed: 1, calibrate: null}\n"
                           "  again: {seed: 1, attention.method: full}\n");
  std::map<std::string, std::vector<std::string>> after;
  for (const v1::Task& task : plan_tasks(job)) {
    for (const std::string& earlier : task.after()) EXPECT_TRUE(after.contains(earlier)) << task.name();
    after[task.name()] = {task.after().begin(), task.after().end()};
  }
  std::erase_if(after, [](const auto& entry) { return entry.first.starts_with("export"); });
  const auto waits = [](const char* task, auto... earlier) { return Pair(task, ElementsAre(earlier...)); };
  EXPECT_THAT(
      after,
      UnorderedElementsAre(
          waits("prepare"), waits("calibrate-0.9", "prepare"), waits("calibrate-0.97", "prepare"),
          waits("finetune", "calibrate-0.9", "calibrate-0.97"), waits("evaluate", "finetune"),
          waits("calibrate-0.5@plain", "prepare"), waits("finetune@plain", "calibrate-0.5@plain", "calibrate-0.97"),
          waits("evaluate@plain", "finetune@plain", "evaluate"), waits("prepare@other"),
          waits("finetune@other", "prepare@other"), waits("evaluate@other", "finetune@other"),
          waits("finetune@again", "prepare@other"), waits("evaluate@again", "finetune@again", "evaluate@other")));
}

TEST_F(Variants, ATaskIsSharedUnlessAKeyThatItOrAnEarlierOneReadsDiffers) {
  const std::vector<std::pair<std::string, std::string>> own_tasks = {
      {"precision: bfloat16", "pretrain calibrate-0.9 calibrate-0.97 "},
      {"pretrain.shift: 2", "pretrain calibrate-0.9 calibrate-0.97 "},
      {"attention.tail: centroid", "calibrate-0.9 calibrate-0.97 "},
      {"data.cache: /elsewhere", "prepare pretrain calibrate-0.9 calibrate-0.97 "},
      {"ranks: 2, threads: 3, parallel.recompute: true, calibrate.checkpoint_every: 3", ""},
      {"attention.quantization: none, finetune.batch: 1, evaluate.steps: 1", ""}};
  for (const auto& [changes, expected] : own_tasks) {
    std::string names;
    for (const v1::Task& task : tasks_of(load("pretrain:\n" + start + "  a: {" + changes + "}"), "a")) {
      if (task.variant() == "a" && plan_of(task.stage()).is_shared) names += short_name(task) + " ";
    }
    EXPECT_EQ(names, expected) << changes;
  }
}

void expect_known_readers(const settings::Section& section, const std::vector<std::string>& stages) {
  for (const settings::Field* field : settings::fields_of(section)) {
    EXPECT_THAT(settings::rule_of(*field).read_by(), ::testing::IsSubsetOf(stages)) << field->full_name();
    if (field->message_type() != nullptr) expect_known_readers(*field->message_type(), stages);
  }
}

TEST(Schema, NamesOnlyStagesThatExist) {
  std::vector<std::string> stages;
  for (const StagePlan& plan : stage_plans()) stages.push_back(stage_name(plan.stage));
  expect_known_readers(*v1::Job::descriptor(), stages);
}

TEST_F(Variants, AFaultIsToldWithItsLineAndItsVariant) {
  const std::vector<std::pair<std::string, std::string>> cases = {
      {"  a: {attention.metod: sla}", ":6: attention.metod: unknown key; did you mean method? (in the variant a)"},
      {"  a: {finetune.sparsity: 0.5}", ":6: finetune.sparsity: 0.5 is not calibrated"},
      {"  a: {attention.sparsity_per_layer: true}", ":6: attention.sparsity_per_layer: this needs finetune.sparsity"},
      {"  a: {output: elsewhere}", ":6: output: a variant cannot change this key"},
      {"  a: {variants: {b: {}}}", ":6: variants: a variant cannot change this key"},
      {"  a: {finetune.steps.more: 1}", ":6: steps is not a section"},
      {"  a: sla", ":6: variants.a: expected indented lines"},
      {"  - a", ":5: variants: expected indented lines"},
      {"  ../a: {}", ":6: variants: a name has up to 40"},
      {"  <b>: {}", ":6: variants: a name has up to 40"},
      {"  a: {}\n  A: {}", ":7: variants: another variant has this name"}};
  for (const auto& [text, message] : cases) EXPECT_THAT(refusal(start + text), HasSubstr("job.yaml" + message));

  std::string many = start;
  for (int i = 0; i <= 32; ++i) many += fmt::format("  v{}: {{}}\n", i);
  EXPECT_THAT(refusal(many), HasSubstr("a job has at most 32"));
}

TEST_F(Variants, ASubmittedOneCannotLeaveItsFolder) {
  v1::Job job = load(start + "  a: {}");
  job.mutable_variants(0)->set_output("/elsewhere");
  EXPECT_THAT(error_of([&] { validate_job(job); }), HasSubstr("variants.a.output"));
  job.mutable_variants(0)->set_name("..");
  EXPECT_THAT(error_of([&] { validate_job(job); }), HasSubstr("a name has up to 40"));
}

TEST_F(Variants, EachAnswersForItsOwnChanges) {
  claim(load(start + "  a: {}"));
  claim(load(start + "  a: {}"), "a");
  folder.write("runs/job/variants/a/checkpoints/step-000001/checkpoint.json", "");
  const v1::Job second = load(start + "  a: {finetune.batch: 5}\n  b: {}");
  claim(second);
  EXPECT_EQ(stored_job(second.output()).variants_size(), 2);
  EXPECT_THAT(error_of([&] { claim(second, "a"); }), HasSubstr("finetune.batch changes from 64 to 5"));
}

}  // namespace
}  // namespace sla2::testing
