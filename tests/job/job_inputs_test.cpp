#include <cstdlib>

#include "base/files.h"
#include "job/plan/estimate.h"
#include "job/plan/fitting.h"
#include "job/plan/plan.h"
#include "job/preflight/check_inputs.h"
#include "model/files/hub_cache.h"
#include "model/files/safetensors_header.h"
#include "tests/job/job_fixture.h"

namespace sla2::testing {
namespace {

namespace fs = std::filesystem;
using ::testing::ElementsAre;
using ::testing::EndsWith;
using ::testing::HasSubstr;
using ::testing::StartsWith;

std::vector<std::string> outline(const v1::Job& job) {
  std::vector<std::string> lines;
  for (const v1::Task& task : plan_tasks(job)) {
    lines.push_back(fmt::format("{} {}x{}", task.name(), task.ranks(), task.steps()));
    for (const std::string& name : task.after()) lines.back() += " <" + name;
  }
  return lines;
}

using Plan = JobFixture;

TEST_F(Plan, RunsLevelsSideBySideAndFineTunesAfterAll) {
  const v1::Job job = load(kStart + "ranks: 3\npretrain: {steps: 7}\ncalibrate: {sparsity: [97%, 0.9]}\nfinetune:");
  EXPECT_THAT(outline(job),
              ElementsAre("prepare 3x0", "pretrain 3x7 <prepare", "calibrate-0.9 1x200 <pretrain",
                          "calibrate-0.97 1x200 <pretrain", "finetune 3x500 <calibrate-0.9 <calibrate-0.97",
                          "export 1x0 <finetune", "evaluate 1x0 <finetune"));
  EXPECT_EQ(plan_tasks(job)[3].sparsity(), 0.97);
}

TEST_F(Plan, RoundsKeepGangsApartAndTheOrderOfTheEdges) {
  const v1::Job job = load(kStart + "calibrate:\nfinetune:\nvariants: {full: {attention.method: full}}");
  std::vector<std::string> rounds;
  for (const std::vector<v1::Task>& round : plan_rounds(job, 2)) {
    std::string& names = rounds.emplace_back();
    for (const v1::Task& task : round) names += task.name() + " ";
  }
  EXPECT_THAT(rounds, ElementsAre("prepare ", "calibrate-0.95 calibrate-0.96 ", "calibrate-0.97 ", "finetune@full ",
                                  "finetune ", "export@full ", "export evaluate ", "evaluate@full "));
}

TEST_F(Plan, LevelsThatTakeSeveralRanksStillRunSideBySide) {
  const v1::Job job = load(kStart + "ranks: 6\nparallel: {frozen_ranks: 2}\ncalibrate:\nfinetune:");
  const auto rounds_on = [&](int processes) {
    std::vector<std::string> rounds;
    for (const std::vector<v1::Task>& round : plan_rounds(job, processes))
      rounds.push_back(fmt::format("{} {}x{}", stage_name(round[0].stage()), round.size(), round[0].ranks()));
    return rounds;
  };
  EXPECT_THAT(rounds_on(6), ElementsAre("prepare 1x6", "calibrate 3x2", "finetune 1x6", "export 1x1", "evaluate 1x2"));
  EXPECT_EQ(rounds_on(9)[1], "calibrate 3x3");
}

TEST_F(Plan, AGangHasWholeGroupsOfShards) {
  const std::string job =
      kStart + "ranks: 24\nmin_ranks: 12\nparallel: {shard: full, sequence: 4, shard_ranks: 6}\nfinetune:";
  EXPECT_EQ(plan_tasks(load(job))[1].rank_multiple(), 12);
  EXPECT_THAT(refusal(job, {"min_ranks=8"}), HasSubstr("have to be multiples of 6"));
  EXPECT_THAT(refusal(job, {"parallel.shard=none"}), HasSubstr("no effect without parallel.shard"));
  EXPECT_THAT(refusal(job, {"parallel.frozen_ranks=13"}), HasSubstr("13 is more than the 12 ranks"));
  EXPECT_THAT(refusal(job, {"parallel.offload=activations"}), HasSubstr("only with parallel.recompute"));
  EXPECT_THAT(refusal(job, {"finetune.base_bits=8"}), HasSubstr("needs finetune.lora"));
  EXPECT_THAT(refusal(job, {"variants.other={parallel.timeout_seconds: 9}"}), HasSubstr("for all its variants"));
}

TEST_F(Plan, LeavesOutAbsentStages) {
  EXPECT_THAT(outline(load(kStart)), ElementsAre("prepare 1x0"));
  EXPECT_EQ(outline(load(kStart + "finetune:"))[1], "finetune 1x500 <prepare");
  EXPECT_THAT(outline(load("calibrate: {recordings: qkv, sparsity: 0.955}")), ElementsAre("calibrate-0.955 1x200"));
}

class Inputs : public JobFixture {
 public:
  void SetUp() override {
    for (const char* name : {"HF_HUB_CACHE", "HUGGINGFACE_HUB_CACHE", "XDG_CACHE_HOME"}) unsetenv(name);
    setenv("HF_HOME", (folder / "hf").c_str(), 1);
    folder.write("clips/a.mp4", "");
    folder.write("clips/b.mkv", "");
    folder.write("clips/captions.json", R"({"a.mp4": "One", "b.mkv": "Two"})");
    cache_wan("hf/hub");
  }

  fs::path cache_wan(const fs::path& cache) const {
    const fs::path repository = cache / "models--Wan-AI--Wan2.1-T2V-1.3B";
    folder.write(repository / "refs/main", "abc\n");
    return folder.write(repository / "snapshots/abc/config.json", R"({"dim": 1536, "ffn_dim": 8960, "num_layers": 30})")
        .parent_path();
  }

  // Writes the tensors of the 1.3B model whose names `is_in_it` accepts, as a file with holes in place of their values.
  void write_wan(const std::string& name, const std::function<bool(const std::string&)>& is_in_it) const {
    model::TensorIndex index;
    int64_t bytes = 0;
    for (const auto& [tensor, shape] :
         model::parameter_shapes({.dim = 1536, .heads = 12, .layers = 30, .ffn_dim = 8960})) {
      if (!is_in_it(tensor)) continue;
      model::StoredTensor stored{
          .type = "BF16", .shape = shape, .strides = model::dense_strides(shape), .offset = bytes};
      bytes += stored.bytes = model::extent_in_bytes(stored);
      index.tensors[tensor] = stored;
    }
    const fs::path file = folder.write(name, model::format_safetensors_header(index));
    fs::resize_file(file, fs::file_size(file) + bytes);
  }

  std::string fault(const std::string& text, const std::vector<std::string>& overrides = {}) const {
    return error_of([&] { load_checked_job(folder.write("job.yaml", text), overrides); });
  }
};

TEST_F(Inputs, ANameIsLookedUpWhereHuggingFaceKeepsIt) {
  const std::string name = "Wan-AI/Wan2.1-T2V-1.3B";
  EXPECT_EQ(resolve_model(name), cache_wan("hf/hub"));
  setenv("XDG_CACHE_HOME", (folder / "xdg").c_str(), 1);
  unsetenv("HF_HOME");
  const fs::path in_xdg = cache_wan("xdg/huggingface/hub");
  EXPECT_EQ(resolve_model(name), in_xdg);
  setenv("HF_HUB_CACHE", (folder / "empty").c_str(), 1);
  EXPECT_THAT(error_of([&] { resolve_model(name); }), EndsWith("hf download " + name));
  EXPECT_EQ(resolve_model(in_xdg.string()), in_xdg);
}

TEST_F(Inputs, ASoundJobPassesAndNothingIsWritten) {
  EXPECT_EQ(fault(kStart + "finetune:"), "");
  EXPECT_FALSE(fs::exists(folder / "runs"));
}

TEST_F(Inputs, EachMissingInputIsNamedWithItsLine) {
  folder.write("one/a.mp4", "");
  folder.write("one/a.txt", "One");
  folder.write("one/a.safetensors", "");
  folder.write("other/config.json", R"({"hidden_size": 4})");
  folder.write("i2v/config.json", R"({"dim": 5120, "ffn_dim": 13824, "num_layers": 40, "in_dim": 36})");
  const std::string model = "model: {base: Wan-AI/Wan2.1-T2V-1.3B}\n";
  const std::string data = "data: {path: clips}\n";
  const std::vector<std::pair<std::string, std::string>> cases{
      {model + "data: {path: none}", "2: data.path: cannot read the folder none: No such file or directory"},
      {model + "data: {path: other}", "2: data.path: other holds no clips"},
      {model + "data: {path: one}", "2: data.path: one holds just one of the clips"},
      {model + "data: {path: clips, encoding: x}", "2: data.encoding: 'x' is not an encoding"},
      {model + "data: {path: clips, cache: one/a.mp4/c}", "2: data.cache: one/a.mp4 is not a folder"},
      {data + "model: {base: none}", "2: model.base: none does not exist"},
      {data + "model: {base: no/such}", "2: model.base: no/such is neither a path nor in the Hugging Face cache"},
      {data + "model: {base: clips}", "2: model.base: clips holds neither config.json nor weights"},
      {data + "model: {base: i2v}", "2: model.base: i2v is one image-to-video transformer"},
      {data + "model: {base: other}", "2: model.base: other/config.json lacks 'num_layers'"},
      {data + "model: {base: one/a.safetensors}", "2: model.base: one/a.safetensors is empty"},
      {data + "model:\n  base: Wan-AI/Wan2.1-T2V-1.3B\n  text_encoder: t5", "4: model.text_encoder: t5 does not exist"},
      {kStart + "output: one/a.mp4", "3: output: one/a.mp4 is not a folder"},
      {"calibrate:\n  recordings: one", "2: calibrate.recordings: one holds just one of the recordings"},
  };
  for (const auto& [text, message] : cases) EXPECT_THAT(fault(text), StartsWith("job.yaml:" + message));
}

TEST_F(Inputs, WhatTheLoaderWouldRefuseIsRefused) {
  write_wan("lacking.safetensors", [](const std::string& name) { return name != "blocks.7.norm2.bias"; });
  write_wan("alone.safetensors", [](const std::string&) { return true; });
  write_wan("cut.safetensors", [](const std::string&) { return true; });
  fs::resize_file(folder / "cut.safetensors", 1U << 20U);
  const std::string sizes = R"("dim": 1536, "ffn_dim": 8960, "num_layers": 30)";
  folder.write("vace/config.json", "{" + sizes + R"(, "model_type": "vace"})");
  folder.write("heads/config.json", "{" + sizes + R"(, "num_heads": 7})");
  folder.write("experts/transformer_2/config.json", "{" + sizes + "}");
  folder.write("pickle.pth", "no archive");
  for (const auto& [base, cause] : std::map<std::string, std::string>{{"lacking.safetensors", "lacks the tensor"},
                                                                      {"alone.safetensors", "no T5"},
                                                                      {"cut.safetensors", "cut short"},
                                                                      {"vace", "a Wan VACE model"},
                                                                      {"heads", "7 heads"},
                                                                      {"experts", "Wan2.2"},
                                                                      {"pickle.pth", "cannot load"}}) {
    EXPECT_THAT(fault("data: {path: clips}\nmodel: {base: " + base + "}"), HasSubstr(cause));
  }
}

TEST_F(Inputs, TheEstimateIsTheSameForEachLayoutOfAModel) {
  folder.write("pipeline/transformer/config.json",
               R"({"num_attention_heads": 12, "attention_head_dim": 128, "ffn_dim": 8960, "num_layers": 30})");
  write_wan("comfy/split_files/diffusion_models/wan.safetensors", [](const std::string&) { return true; });
  write_wan("shards/wan-00001-of-00002.safetensors", [](const std::string& name) { return name < "blocks.20"; });
  write_wan("shards/wan-00002-of-00002.safetensors", [](const std::string& name) { return name >= "blocks.20"; });

  const double expected = estimate(load(kStart + "finetune:")).memory_per_rank_gib;
  for (const char* base :
       {"pipeline", "pipeline/transformer", "comfy", "comfy/split_files/diffusion_models/wan.safetensors", "shards",
        "shards/wan-00001-of-00002.safetensors"}) {
    EXPECT_EQ(estimate(load(kStart + "finetune:", {"model.base=" + (folder / base).string()})).memory_per_rank_gib,
              expected);
  }
}

TEST_F(Inputs, TheEstimateOfATinySampleIsTheModelsState) {
  constexpr double kParametersGi = 1'418'996'800.0 / 0x1p30;
  const std::vector<std::string> tiny{"data.size=16x16", "data.frames=1", "precision=float32"};
  EXPECT_NEAR(estimate(load(kStart + "finetune:", tiny)).memory_per_gpu_gib / kParametersGi, 19, 0.5);
  EXPECT_GT(estimate(load(kStart + "finetune:")).memory_per_gpu_gib, 100);
}

TEST_F(Inputs, TheAdviceMakesTheJobFit) {
  const Estimate plain = estimate(load(kStart + "finetune:"));
  ASSERT_FALSE(plain.advice.empty());
  EXPECT_THAT(plain.advice[0], ::testing::EndsWith(" GiB with parallel.recompute: true."));
  EXPECT_LT(estimate(load(kStart + "finetune:", {"parallel.recompute=true"})).memory_per_gpu_gib, 80);
  EXPECT_THAT(estimate(load(kStart + "finetune:", {"parallel.memory_gib=1"})).advice[0],
              HasSubstr("No number of ranks helps"));
}

class Fitting : public JobFixture {
 public:
  // Of the 14B model.
  v1::Job fitted(const std::vector<std::string>& overrides, int processes = 0) const {
    folder.write("base/config.json", R"({"dim": 5120, "ffn_dim": 13824, "num_layers": 40, "num_heads": 40})");
    v1::Job job = load("model: {base: base}\ndata: {path: clips}\ncalibrate:\nfinetune:", overrides);
    fit_to_memory(job, processes);
    return job;
  }
};

TEST_F(Fitting, CalibrationTakesAsFewRanksAsFit) {
  const std::vector<std::string> cluster{"ranks=16", "parallel={shard: full, sequence: 8, recompute: true}"};
  EXPECT_EQ(plan_tasks(fitted(cluster))[1].ranks(), 1);
  const v1::Job job = fitted({cluster[0], cluster[1], "parallel.memory_gib=30"});
  const int ranks = plan_tasks(job)[1].ranks();
  EXPECT_GT(ranks, 1);
  EXPECT_LE(estimate(job).memory_per_gpu_gib, 30);
  const std::string fewer = fmt::format("parallel.frozen_ranks={}", ranks - 1);
  EXPECT_GT(estimate(fitted({cluster[0], cluster[1], "parallel.memory_gib=30", fewer})).memory_per_gpu_gib, 30);
}

TEST_F(Fitting, AutoTakesWhatCheckAdvisesAndNoMore) {
  const std::string lora = "finetune.lora.rank=32";
  EXPECT_THAT(estimate(fitted({lora, "parallel.memory_gib=23"})).advice.at(0),
              ::testing::EndsWith("with parallel.recompute: true, parallel.offload: [weights, activations]."));
  const v1::Job small = fitted({lora, "parallel={auto: true, memory_gib: 23}"});
  EXPECT_EQ(small.parallel().offload_size(), 2);
  EXPECT_LE(estimate(small).memory_per_gpu_gib, 23);
  const v1::Job large = fitted({lora, "parallel={auto: true, memory_gib: 90}"});
  EXPECT_TRUE(large.parallel().recompute() && large.parallel().offload().empty());
  EXPECT_THAT(error_of([&] { fitted({"parallel={auto: true, memory_gib: 23}"}); }),
              ::testing::AllOf(HasSubstr("parallel.auto cannot make job fit"), HasSubstr("finetune.lora")));
}

TEST_F(Fitting, AutoShardsNoMoreThanItMustOverTheProcessesThatThereAre) {
  const v1::Job job = fitted({"parallel={auto: true, memory_gib: 180}"}, /*processes=*/8);
  EXPECT_EQ(job.ranks(), 8);
  EXPECT_EQ(job.parallel().shard(), v1::Parallel::SHARD_OPTIMIZER);
  EXPECT_EQ(fitted({"ranks=16", "parallel={auto: true, memory_gib: 80}"}, /*processes=*/5).parallel().sequence() % 2,
            1);
}

TEST_F(Fitting, ARefusalNamesTheStageThatNothingShrinks) {
  EXPECT_THAT(error_of([&] { fitted({"parallel={auto: true, memory_gib: 12}"}); }),
              HasSubstr("No number of ranks helps: prepare needs 13.7 GiB"));
}

// The paper gives 52.75 TFLOP for the 1.3B model's full attention, and 1.82 at 97%.
TEST(Flops, SparsityCutsAttentionAsInThePaper) {
  const ModelSizes sizes{.dim = 1536, .ffn_dim = 8960, .layers = 30};
  const double layers = 30.0 * 32760 * 3 * 2 * (6 * 1536 + 2 * 8960) * 1536;
  const double full = training_flops({sizes}, 32760) - layers;
  EXPECT_DOUBLE_EQ(full, 3 * 30 * 4.0 * 32760 * 32760 * 1536);
  EXPECT_NEAR((training_flops({sizes, 0.97}, 32760) - layers) / full, 1.82 / 52.75, 0.002);
}

}  // namespace
}  // namespace sla2::testing
