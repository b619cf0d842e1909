#include "job/preflight/load_job.h"

#include <google/protobuf/unknown_field_set.h>

#include <cmath>
#include <random>

#include "base/files.h"
#include "job/spec/settings.h"
#include "tests/job/job_fixture.h"

namespace sla2::testing {
namespace {

using ::testing::AllOf;
using ::testing::ElementsAre;
using ::testing::EndsWith;
using ::testing::HasSubstr;
using ::testing::StartsWith;
using JobFile = JobFixture;

TEST_F(JobFile, FillsEveryDefault) {
  const v1::Job job = load(kStart + "pretrain:\ncalibrate:\nfinetune: {}\n");
  EXPECT_EQ(job.name(), "job");
  EXPECT_EQ(job.output(), folder / "runs/job");
  EXPECT_EQ(job.ranks(), 1);
  EXPECT_EQ(job.model().base(), "Wan-AI/Wan2.1-T2V-1.3B");
  EXPECT_EQ(job.data().path(), folder / "clips");
  EXPECT_EQ(job.data().cache(), folder / "runs/job/cache");
  EXPECT_THAT(job.data().size(), ElementsAre("832x480"));
  EXPECT_THAT(job.data().frames(), ElementsAre(81));
  EXPECT_EQ(job.attention().quantization(), v1::Attention::QUANTIZATION_AUTO);
  EXPECT_EQ(job.pretrain().warmup_steps(), 10);
  EXPECT_THAT(job.calibrate().sparsity(), ElementsAre(0.95, 0.96, 0.97));
  EXPECT_EQ(job.calibrate().learning_rate(), 3e-3);
  EXPECT_EQ(job.finetune().sparsity(), 0.97);
  EXPECT_EQ(job.evaluate().timesteps(), 4);
  EXPECT_NO_THROW(validate_job(job));
}

TEST_F(JobFile, DerivesDefaultsFromOtherKeys) {
  const v1::Job job = load(R"(
model: {new: {dim: 128, heads: 2, layers: 2}, vae: pixels, text_encoder: google/flan-t5-small}
data: {path: clips}
calibrate: {sparsity: [0.9, 0.85], router: soft}
finetune: {steps: 100})");
  EXPECT_EQ(job.model().new_().ffn_dim(), 512);
  EXPECT_EQ(job.model().vae(), "pixels");
  EXPECT_THAT(job.calibrate().sparsity(), ElementsAre(0.85, 0.9));
  EXPECT_EQ(job.calibrate().learning_rate(), 3e-4);
  EXPECT_EQ(job.finetune().sparsity(), 0.9);
  EXPECT_EQ(job.finetune().warmup_steps(), 5);
  EXPECT_FALSE(job.has_pretrain());
}

TEST_F(JobFile, ReadsValuesAsPeopleWriteThem) {
  const v1::Job job = load(R"(
name: 2024
seed: 18446744073709551615
model: {base: a/b}
data: {path: ./x/../clips/, size: [832*480, 480 X 832], frames: 17, fps: 23.976, holdout: 10 %}
attention: {quantization: INT8}
pretrain: &shared {steps: 1e3, batch: "3", checkpoint_every: 10_000}
calibrate: {sparsity: 97%, router: straight-through}
finetune: {<<: *shared, batch: 5, learning_rate: 1e-4}
parallel: {shard: none, sequence: 1, recompute: false})");
  EXPECT_EQ(job.name(), "2024");
  EXPECT_EQ(job.seed(), UINT64_MAX);
  EXPECT_EQ(job.data().path(), folder / "clips");
  EXPECT_THAT(job.data().size(), ElementsAre("832x480", "480x832"));
  EXPECT_THAT(job.data().frames(), ElementsAre(17));
  EXPECT_EQ(job.data().holdout(), 0.1);
  EXPECT_EQ(job.attention().quantization(), v1::Attention::QUANTIZATION_INT8);
  EXPECT_EQ(job.pretrain().batch(), 3);
  EXPECT_EQ(job.pretrain().checkpoint_every(), 10000);
  EXPECT_THAT(job.calibrate().sparsity(), ElementsAre(0.97));
  EXPECT_EQ(job.finetune().steps(), 1000);
  EXPECT_EQ(job.finetune().batch(), 5);
  EXPECT_EQ(job.finetune().learning_rate(), 1e-4);
}

TEST_F(JobFile, PrefersAPathBesideTheFileToAName) {
  folder.write("models/wan/config.json", "{}");
  EXPECT_EQ(load("model: {base: models/wan}\ndata: {path: c}").model().base(), folder / "models/wan");
}

TEST_F(JobFile, NamesTheLineTheCauseAndTheFix) {
  // Each text follows the two lines of kStart.
  const std::vector<std::pair<std::string, std::string>> cases{
      {"finetune:\n  learing_rate: 1", "4: finetune.learing_rate: unknown key; did you mean learning_rate?"},
      {"finetune:\n  batch_size: 1", "4: finetune.batch_size: unknown key; did you mean batch?"},
      {"Finetune:", "3: Finetune: unknown key; did you mean finetune?"},
      {"evaluate: {colour: 1}", "3: evaluate.colour: unknown key; the keys here are timesteps"},
      {"finetune:\nbatch: 1", "4: batch: misplaced key; it belongs under pretrain or under finetune"},
      {"finetune:\n  seed: 1", "4: finetune.seed: misplaced key; it belongs at the top level"},
      {"finetune.steps: 1", "3: finetune.steps: unknown key; in a file, indent"},
      {"seed: 1\nranks: 1\nseed: 1", "5: seed: repeated key, first given at job.yaml:3"},
      {"finetune:\n  learning_rate: 1e-4x", "4: finetune.learning_rate: '1e-4x' is not a number; did you mean 1e-4?"},
      {"finetune: {learning_rate: .nan}", "3: finetune.learning_rate: '.nan' is not a number"},
      {"finetune: {learning_rate: inf}", "3: finetune.learning_rate: 'inf' is not a number"},
      {"finetune: {learning_rate: 1e999}", "3: finetune.learning_rate: '1e999' is not a number"},
      {"finetune: {learning_rate: -1}", "3: finetune.learning_rate: -1 is too small; the least is 0"},
      {"finetune:\n  sparsity: 0,97", "4: finetune.sparsity: '0,97' is not a number; write decimals with a point"},
      {"finetune:\n  sparsity: 97", "4: finetune.sparsity: 97 is more than the whole; write 0.97 or 97%"},
      {"finetune:\n  sparsity: 1", "4: finetune.sparsity: 1 is too large"},
      {"finetune: {steps: 2.5}", "3: finetune.steps: 2.5 is not a whole number"},
      {"finetune: {steps: 2.000}", "3: finetune.steps: 2.000 can be read in two ways"},
      {"finetune: {steps: 4294967297}", "3: finetune.steps: 4294967297 is too large"},
      {"finetune: {steps: [1]}", "3: finetune.steps: expected one value, not a list"},
      {"finetune:\n  steps:\n  batch: 1", "4: finetune.steps: the value is missing"},
      {"finetune: false", "3: finetune: expected indented lines"},
      {"seed: -1", "3: seed: -1 is too small; the least is 0"},
      {"seed: 1e17", "3: seed: 1e17 may not be exact"},
      {"seed: 18446744073709551616", "3: seed: 18446744073709551616 is too large; the most is 18446744073709551615"},
      {"ranks: 99999999999", "3: ranks: 99999999999 is too large; the most is 4096"},
      {"priority: -99999999999", "3: priority: -99999999999 is too small; the least is -1000"},
      {"calibrate: {holdout_inputs: 2000000000}",
       "3: calibrate.holdout_inputs: 2000000000 is too large; the most is 4096"},
      {"calibrate: {sparsity: []}", "3: calibrate.sparsity: the list is empty"},
      {"calibrate:\n  sparsity:\n  - 0.97\n  - 97%", "6: calibrate.sparsity: 0.97 is listed twice"},
      {"calibrate: {sparsity: 0.1234567}", "3: calibrate.sparsity: 0.1234567 has over 6 decimals"},
      {"calibrate:\nfinetune:\n  sparsity: 0.9", "5: finetune.sparsity: 0.9 is not calibrated"},
      {"calibrate: {recordings: qkv}", "1: model: a job with calibrate.recordings only calibrates"},
      {"evaluate:", "3: evaluate: this section needs a finetune section"},
      {"attention: {quantization: int4}", "3: attention.quantization: this version does not support 'int4'; write one"},
      {"attention: {method: nsa}", "3: attention.method: this version does not support 'nsa'; write one of sla2"},
      {"parallel: {shard: zero3}", "3: parallel.shard: "},
      {"ranks: 3\nparallel: {sequence: 2}",
       "4: parallel.sequence: 3 ranks do not split into groups of 2; try ranks: 4"},
      {"ranks: 2\nmin_ranks: 3", "4: min_ranks: 3 is more than ranks"},
      {"ranks: 4\nmin_ranks: 3\nparallel: {sequence: 2}", "4: min_ranks: 3 is no multiple of parallel.sequence"},
      {"varients:\n  a: {seed: 1}", "3: varients: unknown key; did you mean variants?"},
      {"name: ../up", "3: name: '../up' cannot name a folder"},
      {R"(name: "a\nb")", R"(3: name: 'a\x0Ab' holds a control character)"},
      {"finetune:\n\tsteps: 1", "4: this line is indented with a tab"},
      {"finetune:\n  steps: 1\n   batch: 1", "5: this is not valid YAML"},
      {"seed:\u00A01", "3: a no-break space follows the colon"},
      {"---\nseed: 1", "4: a second document starts here"},
      {"seed: !secret x", "3: tags such as !secret are not supported"},
      {"finetune: &a {steps: *a}", "3: an alias refers to the section that holds it"},
      {"format_version: 2", "3: the file has format version 2"},
  };
  for (const auto& [text, message] : cases) EXPECT_THAT(refusal(kStart + text), StartsWith("job.yaml:" + message));
}

TEST_F(JobFile, ChecksTheModelAndTheData) {
  const std::string model = "model: {base: a/b}\ndata:\n  path: c\n";
  const std::string data = "data: {path: c}\nmodel:\n  vae: pixels\n  text_encoder: a/b\n";
  const std::vector<std::pair<std::string, std::string>> cases{
      {model + "  frames: 80", "4: data.frames: 80 is not of the form 4n + 1; write 77 or 81"},
      {model + "  size: 1920x1080",
       "4: data.size: the sides of 1920x1080 are not multiples of 16; the nearest size is"},
      {model + "  size: [832, 480]", "4: data.size: '832' is not a size"},
      {model + "  frames: 99999999999", "4: data.frames: 99999999999 is too large; the most is 1025"},
      {model + "  size: 99999999999x16", "4: data.size: 99999999999x16 is too large; the most is 4096"},
      {model + "  size: 8192x16", "4: data.size: 8192x16 is too large"},
      {"model: {base: a/b}\ndata:", "2: data.path: this key is required"},
      {"model: {base: a/b}", "1: data: this section is missing"},
      {data, "2: model: give base"},
      {data + "  base: a/b\n  new: {dim: 8, heads: 1, layers: 1}", "2: model: base and new exclude each other"},
      {data + "  new: {dim: 128, heads: 3, layers: 1}", "5: model.new.heads: a dim of 128 does not split into 3"},
      {"data: {path: c}\nmodel: {new: {dim: 8, heads: 1, layers: 1}}", "2: model.vae: a new model needs this key"},
      {"# nothing\n", "1: the job file is empty"},
      {"- a\n- b", "1: expected indented lines"},
  };
  for (const auto& [text, message] : cases) EXPECT_THAT(refusal(text), StartsWith("job.yaml:" + message));
}

TEST_F(JobFile, ReportsSeveralFaultsAtOnce) {
  EXPECT_THAT(refusal(kStart + "sed: 1\nranks: 0"),
              AllOf(StartsWith("job.yaml:3: sed"), HasSubstr("\njob.yaml:4: ranks")));
}

TEST_F(JobFile, RefusesWhatIsTooLargeOrIsNoJobFile) {
  std::string bomb = "a0: &a0 [1, 1, 1, 1, 1, 1, 1, 1]\n";
  for (int i = 1; i < 12; ++i) bomb += fmt::format("a{0}: &a{0} [*a{1}, *a{1}, *a{1}, *a{1}, *a{1}]\n", i, i - 1);
  EXPECT_THAT(refusal(bomb), HasSubstr("more than 10000 values"));
  EXPECT_THAT(refusal("a: " + std::string(5000, '[')), HasSubstr("more than 16 levels"));
  EXPECT_THAT(refusal(kStart + std::string(300'000, '\n')), EndsWith("is over 256 KiB"));
  EXPECT_THAT(refusal(", a"), HasSubstr("not valid YAML"));
  EXPECT_THAT(refusal("PK\x03\x04"), EndsWith("the job file is not text"));
  EXPECT_THAT(error_of([&] { load_job(folder / "none.yaml"); }), EndsWith("No such file or directory"));
  EXPECT_THAT(error_of([&] { load_job(folder.path()); }), EndsWith("is a folder"));
}

TEST_F(JobFile, ReadsAFileSavedOnWindows) {
  const std::string clean = job_to_json(load("name: café\n" + kStart));
  EXPECT_EQ(job_to_json(load("\xEF\xBB\xBFname: café\r\n" + kStart)), clean);
  EXPECT_EQ(job_to_json(load("name: caf\xE9\r\n" + kStart)), clean);
  std::string utf16 = "\xFF\xFE";
  for (const char letter : "name: caf\xE9\r\n" + kStart) utf16 += {letter, '\0'};
  EXPECT_EQ(job_to_json(load(utf16)), clean);
}

TEST_F(JobFile, AppliesOverrides) {
  const v1::Job job = load(kStart + "pretrain:\nfinetune: {steps: 9, batch: 2}",
                           {"finetune.steps=40", "finetune.batch=null", "pretrain=null", "pretrain.steps=null",
                            "calibrate.sparsity=[90%, 0.8]", "name=a: #1", "output=out"});
  EXPECT_EQ(job.finetune().steps(), 40);
  EXPECT_EQ(job.finetune().warmup_steps(), 2);
  EXPECT_EQ(job.finetune().batch(), 64);
  EXPECT_FALSE(job.has_pretrain());
  EXPECT_THAT(job.calibrate().sparsity(), ElementsAre(0.8, 0.9));
  EXPECT_EQ(job.name(), "a: #1");
  EXPECT_EQ(job.output(), std::filesystem::current_path() / "out");
  EXPECT_FALSE(load(kStart, {"finetune.steps=null"}).has_finetune());
  EXPECT_TRUE(load(kStart, {"finetune={}"}).has_finetune());
}

TEST_F(JobFile, BlamesTheOverrideThatIsAtFault) {
  for (const std::string wrong : {"seed", "seed=", "=1", "data..fps=1", "data.frames=80", "data.path.x=1", "sed=null",
                                  "finetune.stepz=1", "data.frames=[1,"}) {
    EXPECT_THAT(refusal(kStart, {wrong}), StartsWith("--set " + wrong + ": "));
  }
}

TEST_F(JobFile, JsonIsInTheFilesOwnWordsAndReadsBack) {
  const v1::Job job = load(kStart + "name: '猫 \"<b>\\'\noutput: o\nseed: 9007199254740993\ncalibrate:\nfinetune:\n",
                           {"attention.quantization=int8"});
  const std::string json = job_to_json(job);
  EXPECT_THAT(json, AllOf(HasSubstr(R"("quantization": "int8")"), HasSubstr(R"("seed": 9007199254740993)")));
  EXPECT_EQ(job_from_json(json).SerializeAsString(), job.SerializeAsString());
  EXPECT_EQ(load(job_to_versioned_json(job)).SerializeAsString(), job.SerializeAsString());
}

TEST_F(JobFile, ChecksAJobThatCameAsAMessage) {
  const v1::Job good = load(kStart + "finetune:");
  const auto after = [&](const std::function<void(v1::Job&)>& spoil) {
    v1::Job job = good;
    spoil(job);
    return error_of([&] { validate_job(job); });
  };
  EXPECT_THAT(after([](v1::Job& job) { job.Clear(); }), StartsWith("name: "));
  EXPECT_THAT(after([](v1::Job& job) { job.set_output("runs"); }), StartsWith("output: 'runs' is relative"));
  EXPECT_THAT(after([](v1::Job& job) { job.mutable_data()->set_fps(NAN); }), StartsWith("data.fps: nan is not"));
  EXPECT_THAT(after([](v1::Job& job) { job.mutable_data()->set_size(0, "0x0"); }), StartsWith("data.size: "));
  EXPECT_THAT(after([](v1::Job& job) { job.mutable_attention()->set_method(v1::Attention::METHOD_UNSPECIFIED); }),
              StartsWith("attention.method: "));
  EXPECT_THAT(after([](v1::Job& job) { v1::Job::GetReflection()->MutableUnknownFields(&job)->AddVarint(99, 1); }),
              HasSubstr("does not know"));
  EXPECT_THAT(after([](v1::Job& job) { job.clear_ranks(); }), HasSubstr("ranks: "));

  v1::Job bare = good;
  bare.clear_attention();
  bare.mutable_finetune()->Clear();
  EXPECT_EQ(resolve_job(bare).SerializeAsString(), good.SerializeAsString());
}

TEST_F(JobFile, AMangledFileIsResolvedOrRefused) {
  const std::string original = kStart + "calibrate:\n  sparsity: [0.9, 97%]\nfinetune: &a\n  steps: 5\npretrain: *a\n";
  constexpr std::string_view kLetters = " \n\t:-[]{},#&*!|>'\"%.?<e0\\\xE9";
  std::mt19937 random(1);  // NOLINT(bugprone-random-generator-seed): repeatable on purpose
  int resolved = 0;
  for (int round = 0; round < 2000; ++round) {
    std::string text = original;
    for (int edit = 0; edit <= round % 3; ++edit) text[random() % text.size()] = kLetters[random() % kLetters.size()];
    v1::Job job;
    const std::string message = error_of([&] { job = load(text); });
    if (message.empty()) {
      ASSERT_EQ(job_from_json(job_to_json(job)).SerializeAsString(), job.SerializeAsString()) << text;
      ++resolved;
    } else {
      ASSERT_THAT(message, StartsWith("job.yaml:")) << text;
    }
  }
  EXPECT_GT(resolved, 0);
}

void expect_documented(const settings::Section& section, const std::string& path, const std::string& page) {
  for (const settings::Field* field : settings::fields_of(section)) {
    if (field->message_type() != nullptr) {
      expect_documented(*field->message_type(), path + field->name() + ".", page);
      continue;
    }
    const size_t row = page.find("| `" + path + field->name() + "` |");
    ASSERT_NE(row, std::string::npos) << path << field->name();
    const std::string line = page.substr(row, page.find('\n', row) - row);
    if (const std::string& fallback = settings::rule_of(*field).fallback(); !fallback.empty()) {
      EXPECT_THAT(line, HasSubstr("| `" + fallback + "` |"));
    }
    if (field->enum_type() == nullptr) continue;
    for (const std::string& word : settings::words_of(*field)) EXPECT_THAT(line, HasSubstr("`" + word + "`"));
  }
}

TEST_F(JobFile, TheManualGivesEveryKeyWithItsDefaultAndAnExampleThatLoads) {
  const std::string page = read_file(SLA2_JOB_FILE_PAGE);
  expect_documented(*v1::Job::descriptor(), "", page);
  const size_t start = page.find('\n', page.find("```yaml"));
  EXPECT_TRUE(load(page.substr(start, page.find("```", start) - start)).has_finetune());
}

}  // namespace
}  // namespace sla2::testing
