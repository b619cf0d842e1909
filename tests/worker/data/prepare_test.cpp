#include "worker/data/prepare.h"

#include <fmt/core.h>
#include <gmock/gmock.h>
#include <spdlog/spdlog.h>
#include <sys/stat.h>

#include <map>
#include <set>

#include "common/error.h"
#include "common/files.h"
#include "common/job_file.h"
#include "model/codec.h"
#include "model/text_encoder.h"
#include "tests/support/scratch_folder.h"
#include "tests/worker/data/ffmpeg.h"
#include "worker/data/dataset.h"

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

  Manifest run(const std::vector<std::string>& overrides = {}) const {
    return prepare(job(overrides), [](int /*done*/, int /*total*/) {});
  }

  // The number of cache entries that were written since the last call.
  int newly_encoded() {
    int count = 0;
    for (const fs::directory_entry& entry : fs::recursive_directory_iterator(folder / "cache")) {
      if (!entry.is_regular_file()) continue;
      // Backdating marks an entry as seen, whatever the resolution of the clock.
      count += entry.last_write_time() > long_ago_ ? 1 : 0;
      fs::last_write_time(entry, long_ago_ - std::chrono::hours(1));
    }
    return count;
  }

  testing::ScratchFolder folder;

 private:
  fs::file_time_type long_ago_ = fs::file_time_type::clock::now() - std::chrono::hours(1);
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
  }
  EXPECT_EQ(colours.size(), 3);
}

TEST_F(Prepare, NoShapeIsDroppedAndTheGridIsTheCommonest) {
  add_clip("wide", "red");
  add_clip("square", "red", "100x100");
  for (const char* name : {"tall/1", "tall/2", "tall/3"}) add_clip(name, "red", "90x160");
  const Manifest manifest = run();
  EXPECT_EQ(manifest.training.size() + manifest.held_out.size(), 5);
  EXPECT_EQ(Dataset(manifest, folder / "cache").grid(), (model::Grid{2, 4, 2}));
  EXPECT_EQ(data_report(manifest).tokens(), 2 * 3 * 3);
}

TEST_F(Prepare, OnlyWhatChangedIsEncodedAgain) {
  add_three_clips();
  const Manifest first = run();
  EXPECT_EQ(newly_encoded(), 6);
  EXPECT_EQ(run({"name=another"}), first);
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
  const auto stop_after_two = [](int done, int total) {
    if (done == 2 && total == 3) throw std::runtime_error("stop");
  };
  EXPECT_THAT([&] { prepare(job(), stop_after_two); }, ThrowsMessage<std::runtime_error>("stop"));
  EXPECT_EQ(newly_encoded(), 4);
  run();
  EXPECT_EQ(newly_encoded(), 2);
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
  fs::remove(folder / "clips/red.txt");
  EXPECT_THAT([&] { run(); }, ThrowsMessage<InputError>(AllOf(HasSubstr("most of the 6"), HasSubstr("empty.mp4"))));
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

TEST(Manifest, ReadsItsFirstVersionAndRefusesOthers) {
  const Manifest manifest =
      manifest_from_json(R"({"format_version": 1, "text_width": 512, "held_out": [], "skipped": [],
      "training": [{"name": "a.mp4", "shape": {"frames": 5, "width": 64, "height": 32}, "latents": "l", "text": "t"}]})");
  EXPECT_THAT(manifest.training, ElementsAre(Entry{"a.mp4", {5, 64, 32}, "l", "t"}));
  EXPECT_THAT([] { manifest_from_json(R"({"format_version": 2})"); }, ThrowsMessage<InputError>(HasSubstr("upgrade")));
  EXPECT_THAT([] { manifest_from_json(R"({"format_version": 1)"); }, ThrowsMessage<InputError>(HasSubstr("damaged")));
}

}  // namespace
}  // namespace sla2::data
