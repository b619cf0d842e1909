#include "worker/engine/data/prepare.h"

#include <fmt/core.h>
#include <gmock/gmock.h>
#include <spdlog/spdlog.h>
#include <sys/stat.h>

#include <atomic>
#include <map>
#include <set>

#include "base/digest.h"
#include "base/error.h"
#include "base/files.h"
#include "job/preflight/load_job.h"
#include "model/files/stored_parts.h"
#include "model/wan/codec.h"
#include "model/wan/text_encoder.h"
#include "tests/support/scratch_folder.h"
#include "tests/worker/engine/data/ffmpeg.h"
#include "tests/worker/engine/data/threaded_gang.h"
#include "worker/engine/data/cache.h"
#include "worker/engine/data/cache_index.h"
#include "worker/engine/data/dataset.h"

namespace sla2::data {
namespace {

namespace fs = std::filesystem;
using ::testing::AllOf;
using ::testing::ElementsAre;
using ::testing::HasSubstr;
using ::testing::ThrowsMessage;

constexpr const char* kTextEncoder = "google/flan-t5-small";

class Prepare : public ::testing::Test {
 public:
  Prepare() { spdlog::set_level(spdlog::level::err); }

  void add_clip(const std::string& name, const std::string& colour, const std::string& size = "64x32") const {
    testing::ffmpeg(fmt::format("color={}:s={}:r=16:d=1", colour, size), "", folder / "clips" / (name + ".mp4"));
    folder.write("clips/" + name + ".txt", "A " + colour + " wall");
  }

  void add_three_clips() const {
    for (const char* colour : {"red", "lime", "blue"}) add_clip(colour, colour);
  }

  v1::Job job(const std::vector<std::string>& overrides = {}) const {
    return load_job(folder.write("job.yaml", fmt::format(R"(
model: {{new: {{dim: 8, heads: 1, layers: 1}}, vae: pixels, text_encoder: {}}}
data: {{path: clips, size: [64x32, 32x64, 48x48], frames: 5, cache: cache}})",
                                                         kTextEncoder)),
                    overrides);
  }

  Manifest run(const std::vector<std::string>& overrides = {}) const { return prepare(job(overrides)); }

  // Files that are newer than a tick of the file system's clock are not trusted to stay as they are.
  static void let_files_settle() { std::this_thread::sleep_for(std::chrono::milliseconds(100)); }

  // The units of work that a run reports.
  std::map<std::string, int64_t> work_of_a_run() const {
    std::map<std::string, int64_t> totals;
    prepare(job(), {.progress = [&](const std::string& unit, int64_t /*done*/, int64_t all) { totals[unit] = all; }});
    return totals;
  }

  // The number of cache entries that were written since the last call.
  int newly_encoded() {
    int count = 0;
    for (const fs::directory_entry& entry : fs::recursive_directory_iterator(folder / "cache")) {
      if (entry.path().extension() == ".safetensors" && seen_.emplace(entry, stamp_of(entry)).second) ++count;
    }
    return count;
  }

  testing::ScratchFolder folder;

 private:
  std::set<std::pair<fs::path, std::string>> seen_;
};

std::set<std::string> held_out_names(const Manifest& manifest) {
  std::set<std::string> names;
  for (const Entry& entry : manifest.held_out) names.insert(entry.name);
  return names;
}

TEST_F(Prepare, ASampleHoldsItsOwnClipAndCaption) {
  add_three_clips();
  const Dataset dataset(manifest_from_json(manifest_to_json(run())), folder / "cache");
  ASSERT_EQ(dataset.training_size(), 2);
  ASSERT_EQ(dataset.held_out_size(), 1);
  EXPECT_EQ(dataset.text_width(), 512);
  const std::map<std::string, int> channels{{"red", 0}, {"lime", 1}, {"blue", 2}};
  const model::TextEncoder encoder(kTextEncoder);
  std::set<std::string> colours;
  for (const Sample& sample : {dataset.training(0), dataset.training(1), dataset.held_out(0)}) {
    const std::string colour = fs::path(sample.name).stem();
    colours.insert(colour);
    at::Tensor video = at::full({3, 5, 32, 64}, -1.0);
    video[channels.at(colour)].fill_(1);
    EXPECT_TRUE(at::allclose(model::load_codec("pixels")->decode(sample.latents), video, 0, 0.03)) << colour;
    EXPECT_TRUE(at::equal(sample.text, encoder.encode("A " + colour + " wall")));
    EXPECT_EQ(sample.caption, "A " + colour + " wall");
  }
  EXPECT_TRUE(at::equal(dataset.empty_text(), encoder.encode("")));
  EXPECT_EQ(colours.size(), 3);
}

TEST_F(Prepare, NoShapeIsDroppedAndTheGridIsTheCommonest) {
  add_clip("wide", "red");
  add_clip("square", "red", "100x100");
  for (const char* name : {"tall/1", "tall/2", "tall/3"}) add_clip(name, "red", "90x160");
  for (const std::string name : {"1", "2", "3", "4", "5"}) {
    testing::ffmpeg("color=s=64x32", "-frames:v 1 -update 1", folder / "clips" / (name + ".png"));
    folder.write("clips/" + name + ".txt", "A still");
  }
  const Manifest manifest = run();
  EXPECT_EQ(manifest.training.size() + manifest.held_out.size(), 10);
  const Dataset dataset(manifest, folder / "cache");
  for (int64_t i = 0; i < dataset.training_size(); ++i) {
    const auto [frames, rows, columns] = dataset.training_grid(i);
    EXPECT_EQ(dataset.training(i).latents.sizes(), (at::IntArrayRef{16, frames, 2 * rows, 2 * columns}));
  }
  EXPECT_EQ(dataset.grid(), (model::Grid{2, 4, 2}));
  EXPECT_EQ(data_report(manifest).tokens(), 2 * 3 * 3);
}

TEST_F(Prepare, OnlyWhatChangedIsEncodedAgain) {
  add_three_clips();
  const Manifest first = run();
  EXPECT_EQ(newly_encoded(), 7);
  EXPECT_EQ(run({"name=another"}), first);
  run({"data.size=[64x32, 32x64, 16x64]"});
  EXPECT_EQ(newly_encoded(), 0);

  folder.write("clips/red.txt", "Another caption");
  run();
  EXPECT_EQ(newly_encoded(), 1);
  add_clip("blue", "blue", "32x64");
  run();
  EXPECT_EQ(newly_encoded(), 1);
  fs::rename(folder / "clips", folder / "moved");
  run({"data.path=" + (folder / "moved").string()});
  EXPECT_EQ(newly_encoded(), 0);
  fs::rename(folder / "moved", folder / "clips");
  for (const char* setting : {"data.fps=8", "data.frames=9", "data.size=32x32"}) {
    run({setting});
    EXPECT_EQ(newly_encoded(), 3) << setting;
  }
}

TEST_F(Prepare, AnInterruptedRunLosesNothing) {
  add_three_clips();
  std::atomic<bool> stop = false;
  const auto stop_after_two = [&](const std::string& unit, int64_t done, int64_t /*total*/) {
    stop = unit == "clips" && done == 2;
  };
  EXPECT_THROW(prepare(job(), {.wants_stop = [&] { return stop.load(); }, .progress = stop_after_two}), Interrupted);
  EXPECT_EQ(newly_encoded(), 4 + 2);
  run();
  EXPECT_EQ(newly_encoded(), 1);
}

TEST_F(Prepare, ASecondRunOpensOnlyWhatHasChanged) {
  using Work = std::map<std::string, int64_t>;
  add_three_clips();
  let_files_settle();
  EXPECT_EQ(work_of_a_run(), (Work{{"clips checked", 3}, {"captions", 4}, {"clips", 3}}));
  EXPECT_EQ(work_of_a_run(), Work());
  // An edit that keeps the size and the time of modification.
  const fs::file_time_type time = fs::last_write_time(folder / "clips/red.mp4");
  std::string bytes = read_file(folder / "clips/red.mp4");
  bytes.at(bytes.rfind("Lavf")) = 'l';
  fs::last_write_time(folder.write("clips/red.mp4", bytes), time);
  EXPECT_EQ(work_of_a_run(), (Work{{"clips checked", 1}, {"clips", 1}}));

  const Manifest manifest = run();
  newly_encoded();
  const fs::path index = *fs::directory_iterator(folder / "cache/index");
  std::string records = read_file(index);
  records.replace(records.find(" 5 64 32"), 2, " 1");
  folder.write(index, records);
  EXPECT_EQ(run(), manifest);
  EXPECT_EQ(newly_encoded(), 0);
}

TEST_F(Prepare, AClipThatChangesMeanwhileIsNotStoredUnderItsOldContents) {
  add_three_clips();
  let_files_settle();
  const auto swap_a_clip = [&](const std::string& unit, int64_t done, int64_t /*total*/) {
    if (unit == "captions" && done == 0) add_clip("red", "white");
  };
  EXPECT_THAT([&] { prepare(job(), {.progress = swap_a_clip}); },
              ThrowsMessage<std::runtime_error>(HasSubstr("red.mp4 was usable when it was checked")));
}

TEST_F(Prepare, AnyNumberOfRanksGivesTheSameBytes) {
  add_three_clips();
  add_clip("tall", "white", "32x64");
  folder.write("clips/empty.mp4", "");
  folder.write("clips/empty.txt", "Nothing");
  const Manifest alone = run({"data.windows=2"});
  const v1::Job shared = job({"data.windows=2", "data.cache=" + (folder / "shared").string()});
  Manifest together;
  const auto work = [&](const Gang& gang) {
    const Manifest manifest = prepare(shared, gang);
    if (gang.rank == 0) together = manifest;
  };
  EXPECT_THAT(testing::run_gang(3, work), ::testing::Each(""));
  EXPECT_EQ(together, alone);
  for (const Entry& entry : alone.training) {
    for (const std::string& file : {entry.latents + ".safetensors", entry.text + ".safetensors"}) {
      EXPECT_TRUE(read_file(folder / "shared" / file) == read_file(folder / "cache" / file)) << file;
    }
  }
}

TEST_F(Prepare, EachWindowAndCaptionIsASampleAndHoldingOutIsByClip) {
  for (const std::string name : {"a", "b"}) {
    testing::ffmpeg("color=red:s=64x32:r=16:d=1[a];color=blue:s=64x32:r=16:d=1[b];[a][b]concat", "",
                    folder / "clips" / (name + ".mp4"));
  }
  folder.write("clips/captions.json", R"({"a.mp4": ["One", "Two"], "b.mp4": ["One", "Two"]})");
  const Manifest manifest = run({"data.windows=2"});
  const Dataset dataset(manifest, folder / "cache");
  ASSERT_EQ(dataset.training_size(), 4);
  EXPECT_EQ(data_report(manifest).training(), 1);
  EXPECT_EQ(held_out_names(manifest).size(), 1);
  for (int64_t i = 0; i < 4; ++i) {
    const Sample sample = dataset.training(i);
    EXPECT_EQ(sample.caption, i % 2 == 0 ? "One" : "Two");
    EXPECT_EQ(sample.name, manifest.training[0].name + (i < 2 ? "" : " at 1.00 s"));
    EXPECT_EQ(sample.name, dataset.training_name(i));
    EXPECT_GT(model::load_codec("pixels")->decode(sample.latents)[i < 2 ? 0 : 2].min().item<float>(), 0.9);
  }
}

TEST_F(Prepare, AListOfClipsReachesNoOtherCache) {
  add_three_clips();
  Manifest manifest = run();
  manifest.training[0].latents.insert(0, "../cache/");
  fs::create_directory(folder / "own");
  fs::copy(folder / "cache/text", folder / "own/text");
  EXPECT_THAT([&] { Dataset(manifest, folder / "own").training(0); }, ThrowsMessage<InputError>(HasSubstr("it names")));
}

TEST_F(Prepare, ADamagedEntryIsNeverTrainedOnAndIsEncodedAgain) {
  add_three_clips();
  const Manifest manifest = run();
  const Dataset dataset(manifest, folder / "cache");
  const at::Tensor latents = dataset.training(0).latents;
  const fs::path entry = "cache/" + manifest.training[0].latents + ".safetensors";
  const std::string whole = read_file(folder / entry);
  std::string flipped = whole;
  ++flipped.back();
  for (const std::string& damaged : {flipped, whole.substr(0, whole.size() / 2)}) {
    let_files_settle();
    folder.write(entry, damaged);
    run();
    EXPECT_TRUE(at::equal(dataset.training(0).latents, latents));
    let_files_settle();
    folder.write(entry, damaged);
    EXPECT_THAT([&] { dataset.training(0); }, ThrowsMessage<InputError>(HasSubstr(manifest.training[0].name)));
    run();
    EXPECT_TRUE(at::equal(dataset.training(0).latents, latents));
  }
}

TEST_F(Prepare, UnusableFilesAreSkippedByNameUntilTheyAreMost) {
  add_three_clips();
  fs::copy_file(folder / "clips/red.mp4", folder / "clips/caf\xE9.mp4");
  folder.write("clips/empty.mp4", "");
  folder.write("clips/empty.txt", "Nothing");
  ASSERT_EQ(mkfifo((folder / "clips/pipe.mp4").c_str(), 0600), 0);
  folder.write("clips/pipe.txt", "A pipe");
  const Manifest manifest = run();
  EXPECT_THAT(manifest.skipped,
              ElementsAre(Skipped{R"(caf\xE9.mp4)", R"(it has no caption; write one in caf\xE9.txt)"},
                          Skipped{"empty.mp4", "it is empty"}, Skipped{"pipe.mp4", "it is not an ordinary file"}));
  EXPECT_EQ(manifest_from_json(manifest_to_json(manifest)), manifest);
  EXPECT_EQ(data_report(manifest).skipped(1).path(), "empty.mp4");
  folder.write("clips/red.mp4", "<html>");
  fs::remove_all(folder / "cache");
  EXPECT_THAT([&] { run(); }, ThrowsMessage<InputError>(AllOf(HasSubstr("most of the 6"), HasSubstr("empty.mp4"))));
  EXPECT_FALSE(fs::exists(folder / "cache/latents") || fs::exists(folder / "cache/text"));
}

TEST_F(Prepare, OneClipIsNotEnough) {
  add_clip("red", "red");
  EXPECT_THAT([&] { run(); }, ThrowsMessage<InputError>(HasSubstr("one to hold out")));
}

TEST_F(Prepare, HoldingOutFollowsTheSeedAndTheNames) {
  add_clip("0", "red");
  const auto copy_clips = [&](int from, int to) {
    for (int i = from; i < to; ++i) {
      for (const char* ending : {".mp4", ".txt"}) {
        fs::copy_file(folder / fmt::format("clips/0{}", ending), folder / fmt::format("clips/{}{}", i, ending));
      }
    }
  };
  copy_clips(1, 40);
  const std::set<std::string> quarter = held_out_names(run({"data.holdout=25%"}));
  EXPECT_EQ(quarter.size(), 10);
  EXPECT_TRUE(std::ranges::includes(held_out_names(run({"data.holdout=50%"})), quarter));
  EXPECT_NE(held_out_names(run({"data.holdout=25%", "seed=1"})), quarter);
  EXPECT_EQ(held_out_names(run({"data.holdout=0"})).size(), 1);
  copy_clips(40, 41);
  const std::set<std::string> later = held_out_names(run({"data.holdout=25%"}));
  EXPECT_GE(std::ranges::count_if(quarter, [&](const std::string& name) { return later.contains(name); }), 9);
}

// Its keys were those of the clips' bytes alone.
TEST_F(Prepare, AnEarlierReleasesCacheAndSplitServeExceptWhereThePictureHasChanged) {
  add_three_clips();
  testing::ffmpeg("testsrc2=s=64x32:r=16:d=1", "-flags +ildct", folder / "clips/lime.mp4");
  fs::copy_file(folder / "clips/red.mp4", folder / "clips/copy.mp4");
  folder.write("clips/copy.txt", "A copy");
  const auto key_then = [&](const std::string& name) {
    const std::string identity = "1 " + model::codec_identity("pixels") + " 16";
    return Cache::key("latents", {identity, digest_file(folder / "clips" / name), "5x64x32", "0"});
  };
  const Split earlier{.trained = {"red.mp4", "blue.mp4", key_then("red.mp4"), key_then("blue.mp4")},
                      .held_out = {"since renamed.mp4", "copy.mp4", key_then("lime.mp4"), key_then("copy.mp4")}};
  const Manifest manifest = prepare(job(), {}, at::kCPU, {}, earlier);
  EXPECT_THAT(held_out_names(manifest), ElementsAre("copy.mp4", "lime.mp4"));
  for (const auto* side : {&manifest.training, &manifest.held_out}) {
    for (const Entry& entry : *side) EXPECT_EQ(entry.latents == key_then(entry.name), entry.name != "lime.mp4");
  }
}

TEST(Manifest, ReadsItsFirstVersionAndRefusesOthers) {
  const Manifest manifest =
      manifest_from_json(R"({"format_version": 1, "text_width": 512, "empty_text": "e", "held_out": [], "skipped": [],
      "training": [{"name": "a.mp4", "shape": {"frames": 5, "width": 64, "height": 32}, "start": 1.5,
                    "latents": "l", "text": "t"}]})");
  EXPECT_THAT(manifest.training, ElementsAre(Entry{"a.mp4", {5, 64, 32}, "l", "t", 1.5}));
  EXPECT_THAT([] { manifest_from_json(R"({"format_version": 3})"); }, ThrowsMessage<InputError>(HasSubstr("upgrade")));
  EXPECT_THAT([] { manifest_from_json(R"({"format_version": 1)"); }, ThrowsMessage<InputError>(HasSubstr("damaged")));
}

}  // namespace
}  // namespace sla2::data
