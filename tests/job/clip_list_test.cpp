#include "job/clips/clip_list.h"

#include <fmt/format.h>
#include <sys/stat.h>

#include <map>
#include <random>
#include <regex>

#include "job/clips/caption_table.h"
#include "job/clips/frame_folder.h"
#include "job/clips/limits.h"
#include "job/clips/prompt_list.h"
#include "tests/job/job_fixture.h"
#include "tests/support/saved_as.h"

namespace sla2::testing {
namespace {

namespace fs = std::filesystem;
using ::testing::AllOf;
using ::testing::Contains;
using ::testing::ElementsAre;
using ::testing::HasSubstr;
using ::testing::IsEmpty;
using ::testing::Key;
using ::testing::Not;
using ::testing::Pair;
using ::testing::StartsWith;

// Each clip's captions, or its fault after a "!".
using Outcome = std::map<std::string, std::string>;

const Outcome kPets{{"videos/cat.mp4", "A cat"}, {"videos/dog.mp4", "A dog"}};

class Listing : public JobFixture {
 public:
  Listing() { touch({"videos/cat.mp4", "videos/dog.mp4"}); }

  fs::path write(const std::string& name, const std::string& contents) const {
    return folder.write("clips/" + name, contents);
  }
  void touch(const std::vector<std::string>& names) const {
    for (const std::string& name : names) write(name, "");
  }
  ClipList list(const std::vector<std::string>& overrides = {}) const { return find_clips(load(kStart, overrides)); }

  Outcome outcome(const std::vector<std::string>& overrides = {}) const {
    Outcome result;
    for (const ListedClip& clip : list(overrides).clips) {
      result[clip.name] = clip.fault.empty() ? fmt::format("{}", fmt::join(clip.captions, " | ")) : "!" + clip.fault;
    }
    return result;
  }

  // With a table that is there only for this call. An error stands under the empty name.
  Outcome with(const std::string& name, const std::string& contents) const {
    const fs::path file = write(name, contents);
    Outcome result;
    if (const std::string error = error_of([&] { result = outcome(); }); !error.empty()) result[""] = error;
    fs::remove(file);
    return result;
  }

  std::string naming(const std::string& table) const { return "data.path=" + (folder / "clips" / table).string(); }
};

TEST_F(Listing, ClipsAreFoundInNestedFoldersAndLitterIsNot) {
  touch({"CLIP.MP4", "x/y/é 猫.mov", "photo.JPG", "._a.mp4", "Thumbs.db", "a.txt", "__MACOSX/a.mp4", ".git/a.mp4",
         "out/samples/a.mp4", "../elsewhere/z.webm", "old/job.json", "old/tasks/a", "old/samples/a.mp4"});
  fs::create_directory_symlink("..", folder / "clips/x/circle");
  fs::create_directory_symlink("../elsewhere", folder / "clips/linked");
  EXPECT_THAT(outcome({"output=" + (folder / "clips/out").string()}),
              ElementsAre(Key("CLIP.MP4"), Key("linked/z.webm"), Key("photo.JPG"), Key("videos/cat.mp4"),
                          Key("videos/dog.mp4"), Key("x/y/é 猫.mov")));
}

TEST_F(Listing, ACaptionBesideItsClipIsTheSameTextHoweverItWasSaved) {
  for (const auto& [text, encodings] : std::map<std::string, std::vector<const char*>>{
           {"A café,\nat night", {"UTF-8", "UTF-16", "UTF-16BE", "CP1252"}}, {"一只猫\n在跑", {"UTF-16", "GBK"}}}) {
    for (const char* encoding : encodings) {
      const std::string bytes = saved_as(std::regex_replace(text + "\n", std::regex("\n"), "\r\n"), encoding);
      EXPECT_THAT(with("videos/cat.txt", bytes), Contains(Pair("videos/cat.mp4", text))) << encoding;
    }
  }
  for (const std::string name : {"cat.TXT", "Cat.txt", "cat.mp4.txt", "cat.caption"}) {
    EXPECT_THAT(with("videos/" + name, "\xEF\xBB\xBF A cat"), Contains(Pair("videos/cat.mp4", "A cat"))) << name;
  }
}

TEST_F(Listing, AGuessedCodePageIsShownAndADoubtfulOneCanBeNamed) {
  write("videos/cat.txt", "A caf\xE9");
  write("videos/dog.txt", saved_as("Żółty pies biegnie przez łąkę", "CP1250"));
  EXPECT_THAT(list().notes, ElementsAre("videos/cat.txt is not UTF-8; read as WINDOWS-1252, it says: A café"));
  EXPECT_THAT(outcome().at("videos/dog.mp4"), AllOf(HasSubstr("in doubt"), HasSubstr("data.encoding")));
  write("videos/cat.txt", "猫");
  EXPECT_EQ(outcome({"data.encoding=cp1250"}),
            (Outcome{{"videos/cat.mp4", "猫"}, {"videos/dog.mp4", "Żółty pies biegnie przez łąkę"}}));
  EXPECT_THAT(error_of([&] { list({"data.encoding=klingon"}); }), HasSubstr("'klingon' is not an encoding"));
}

TEST_F(Listing, AMissingEmptyOrOverlongCaptionIsReported) {
  EXPECT_EQ(outcome().at("videos/cat.mp4"), "!it has no caption; write one in cat.txt");
  const std::vector<std::array<std::string, 3>> cases{
      {"videos/cat.txt", "\xEF\xBB\xBF \r\n", "its caption is empty"},
      {"videos/cat.txt", std::string(70'000, 'a'), "its caption is over 64 KiB"},
      {"videos/cat.txt", "{\\rtf1\\ansi A cat}", "its caption is rich text; save it as plain text"},
      {"metadata.csv", "video,prompt\nvideos/cat.mp4,", "line 2 of metadata.csv has an empty caption"},
      {"metadata.csv", "video,prompt\nvideos/cat.mp4,NaN", "line 2 of metadata.csv has an empty caption"},
      {"metadata.csv", "video,prompt\nvideos/cat.mp4," + std::string(70'000, 'a'),
       "line 2 of metadata.csv has a caption of over 64 KiB"},
      {"metadata.json", R"([{"video": "videos/cat.mp4", "prompt": null}])",
       "record 1 of metadata.json has an empty caption"},
      {"captions.json", R"({"cat.mp4": [7]})", "an entry of captions.json has a caption that is not text"},
  };
  for (const auto& [name, contents, fault] : cases) {
    EXPECT_THAT(with(name, contents), Contains(Pair("videos/cat.mp4", "!" + fault)));
  }
  ASSERT_EQ(mkfifo((folder / "clips/videos/cat.txt").c_str(), 0600), 0);
  EXPECT_EQ(outcome().at("videos/cat.mp4"), "!its caption is not an ordinary file");
}

TEST_F(Listing, EachTrainersTableIsRecognised) {
  const std::vector<std::pair<std::string, std::string>> tables{
      // DiffSynth-Studio, now and formerly.
      {"metadata.csv", "video,prompt,input_image\nvideos/cat.mp4,A cat,x.png\nvideos/dog.mp4,A dog,y.png\n"},
      {"metadata.csv", "file_name,text\ncat.mp4,\"A cat\"\ndog.mp4,\"A dog\"\n"},
      {"metadata.json", R"([{"video": "videos/cat.mp4", "prompt": "A cat"},
                            {"video": "videos/dog.mp4", "prompt": "A dog"}])"},
      // finetrainers.
      {"metadata.jsonl", R"({"file_name": "videos/cat.mp4", "caption": "A cat"}

                            {"file_name": "videos/dog.mp4", "caption": "A dog"})"},
      {"metadata.json", R"({"data": [{"video": "videos/cat.mp4", "caption": "A cat"},
                                     {"video": "videos/dog.mp4", "caption": "A dog"}]})"},
      // musubi-tuner, whose table has any name and whose paths are absolute.
      {"my set.jsonl", R"({"video_path": "/old/home/set/videos/cat.mp4", "caption": "A cat"}
                          {"video_path": "D:\\set\\videos\\dog.mp4", "caption": "A dog"})"},
      // FastVideo.
      {"videos2caption.json", R"([{"path": "cat.mp4", "resolution": {"width": 8}, "fps": NaN, "cap": ["A cat"]},
                                  {"path": "dog.mp4", "resolution": {"width": 8}, "fps": 30.0, "cap": ["A dog"]}])"},
      // diffusion-pipe.
      {"videos/captions.json", R"({"cat.mp4": ["A cat"], "dog.mp4": ["A dog"]})"},
      // No tool's, but as plain.
      {"captions.json", R"({"videos/cat.mp4": "A cat", "videos/dog.mp4": {"Caption": "A dog"}})"},
      {"annotations/train.csv", "video_id,caption\nvideos/cat,A cat\nvideos/dog,A dog"},
      {"Metadata.TSV", "videos/cat.mp4\tA cat\nvideos/dog.mp4\tA dog"},
  };
  for (const auto& [name, contents] : tables) EXPECT_EQ(with(name, contents), kPets) << contents;
}

TEST_F(Listing, TwoListsGoLineByLine) {
  write("videos.txt", "videos\\cat.mp4\r\n./videos/dog.mp4\r\n\r\n");
  EXPECT_EQ(with("prompt.txt", "A cat\nA dog"), kPets);
  EXPECT_EQ(with("Captions.txt", saved_as("\nA cat\n\nA dog\n", "UTF-16")), kPets);
  EXPECT_THAT(with("prompts.txt", "\nA dog"),
              ElementsAre(Pair("videos/cat.mp4", HasSubstr("empty caption")), Pair("videos/dog.mp4", "A dog")));
  EXPECT_THAT(with("prompts.txt", "A cat\nthat sits\nA dog")[""], HasSubstr("lists 2 clips, but there are 3 captions"));
  write("prompt.txt", "A cat\nA dog");
  EXPECT_EQ(with("videos2caption.json", R"([{"path": "cat.mp4", "cap": ["A\ncat"]}])").at("videos/dog.mp4"), "A dog");
  write("captions.txt", "Cat\nDog");
  EXPECT_THAT(error_of([&] { list(); }), HasSubstr("could go with prompt.txt or with captions.txt"));
  EXPECT_EQ(outcome({naming("prompt.txt")}), kPets);
}

TEST_F(Listing, LayoutsMixInNestedFolders) {
  write("videos/metadata.csv", "video,prompt\ncat.mp4,A cat\ndog.mp4,A dog");
  write("videos/cat.txt", "The table goes first");
  touch({"a/b/cat.mp4", "c/video.mp4", "d/1.png"});
  write("a/b/captions.json", R"({"cat.mp4": ["Another cat", "A second caption", "Another cat"]})");
  write("c/video.txt", "No list");
  write("c/prompt.txt", "Nor this");
  write("d/images.txt", "1.png");
  write("d/prompts.txt", "A picture");
  Outcome expected = kPets;
  expected.insert(
      {{"a/b/cat.mp4", "Another cat | A second caption"}, {"c/video.mp4", "No list"}, {"d/1.png", "A picture"}});
  EXPECT_EQ(outcome(), expected);
  EXPECT_THAT(outcome({naming("videos/metadata.csv")}), ElementsAre(Key("cat.mp4"), Key("dog.mp4")));
}

TEST_F(Listing, ATableIsTheSameHoweverItWasSaved) {
  const Outcome expected{{"videos/cat.mp4", "A café; \"big\",\nopen"}, {"videos/dog.mp4", "A dog's 5\" bone"}};
  const std::string rows = "videos/cat.mp4@\"A café; \"\"big\"\",\nopen\"\nvideos/dog.mp4@A dog's 5\" bone\n";
  const std::string typed =
      "0@ \"A café; \\\"big\\\",\nopen\" @.\\Videos\\CAT.mp4\n1@\"A dog's 5\"\" bone\"@videos\\dog.mp4";
  const std::vector<std::string> forms{
      "video@prompt\n" + rows,
      "VIDEO @ Prompt@@\n\n@@\n" + rows + "@\n\n",
      "sep=@\nMy clips, video and prompt@\n\n\"Video Path\"@\"Caption\"\n" + rows,
      "video@prompt\n# checked\n" + rows + "video@prompt\n" + rows,
      "@text@File_Name\n" + typed,
  };
  const auto expect_any_encoding = [&](const std::string& name, const std::string& text) {
    for (const char* line_end : {"\n", "\r\n", "\r"}) {
      const std::string lines = std::regex_replace(text, std::regex("\n"), line_end);
      for (const std::string& bytes : {lines, "\xEF\xBB\xBF" + lines, saved_as(lines, "UTF-16"),
                                       saved_as(lines, "UTF-16BE"), saved_as(lines, "CP1252")}) {
        ASSERT_EQ(with(name, bytes), expected) << lines;
      }
    }
  };
  for (const std::string& form : forms) {
    for (const char* separator : {",", ";", "\t", "|"}) {
      expect_any_encoding("metadata.csv", std::regex_replace(form, std::regex("@"), separator));
    }
  }
  const std::string cat = R"({"Video": "videos\\cat.mp4", "PROMPT": "A café; \"big\",\nopen"})";
  const std::string dog = R"({"video": "videos/dog.mp4", "prompt": "A dog's 5\" bone"})";
  expect_any_encoding("metadata.jsonl", "// Checked\n" + cat + "\n\n" + dog + "\n");
  expect_any_encoding("metadata.json", "[\n" + cat + ",\n{},\n" + dog + "\n]\n");
  EXPECT_EQ(with("captions.json", R"({"cat.mp4": "\"NaN\" to Infinity"})").at("videos/cat.mp4"), "\"NaN\" to Infinity");
  EXPECT_THAT(with("metadata.csv", saved_as("video,prompt\nvideos/cat.mp4,一只猫在草地上奔跑\n", "GBK")),
              Contains(Pair("videos/cat.mp4", "一只猫在草地上奔跑")));
}

TEST_F(Listing, AJobFileIsTheSameHoweverItWasSaved) {
  const std::string text = "name: Café – “one”\n\n" + kStart + "finetune:\n\n  learning_rate: 1e-4\n  sparsity: 97%\n";
  const std::string windows = std::regex_replace(text, std::regex("\n"), "\r\n");
  for (const std::string& bytes : {windows, "\xEF\xBB\xBF" + windows, saved_as(windows, "UTF-16"),
                                   saved_as(windows, "UTF-16BE"), saved_as(windows, "CP1252")}) {
    EXPECT_EQ(job_to_json(load(bytes)), job_to_json(load(text)));
  }
  EXPECT_EQ(load(saved_as("name: 海边日落\n" + kStart, "GBK")).name(), "海边日落");
}

TEST_F(Listing, AnAmbiguousTableGetsItsCause) {
  const std::vector<std::array<std::string, 3>> cases{
      {"metadata.csv", "", "is empty"},
      {"metadata.csv", "name,label\nvideos/cat.mp4,cat", "has no header that names a column of clips"},
      {"metadata.csv", "video,prompt,Prompt\nvideos/cat.mp4,a,b", "has two columns named prompt"},
      {"metadata.csv", "video,prompt\n\nvideos/cat.mp4,\"A cat\nvideos/dog.mp4,\"A dog\"", "has a quote on line 3"},
      {"metadata.csv", "video,prompt\na.mp4,café\nb.mp4,caf\xE9",
       "is mostly UTF-8, but has bytes that are not on line 3"},
      {"metadata.csv", "video,prompt\na.mp4,\x1B[32m", "is not text on line 2"},
      {"metadata.csv", "PK\x03\x04", "is not text"},
      {"metadata.json", "[\n{\"video\": \"a.mp4\",}]", "is not valid JSON on line 2"},
      {"metadata.jsonl", "{\"video\": \"a.mp4\"}\n\n{\"video\": ", "is not valid JSON on line 3"},
      {"videos2caption.json", R"([{"latent_path": "0.pt", "caption": "A cat"}])", "has no records with a column"},
      {"metadata.json", std::string(100'000, '[') + std::string(100'000, ']'), "has brackets nested over 64 deep"},
      {"metadata.jsonl", "```json\n{\"video\": \"a.mp4\"}\n{\"video\": \n```", "is not valid JSON on line 3"},
  };
  for (const auto& [name, contents, cause] : cases) {
    EXPECT_THAT(with(name, contents)[""], StartsWith(fmt::format("{} {}", name, cause)));
  }

  EXPECT_THAT(
      with("metadata.csv", "video,prompt\nvideos/cat.mp4,A cat, sitting\n,A bird\nvideos/dog.mp4,\"Hi\" he says"),
      ElementsAre(Pair("metadata.csv, line 3", "!it names no clip"),
                  Pair("videos/cat.mp4", HasSubstr("line 2 of metadata.csv has more cells")),
                  Pair("videos/dog.mp4", "\"Hi\" he says")));
  write("metadata.csv", "video,caption,prompt\nvideos/cat.mp4,Cat,A cat");
  EXPECT_THAT(list().notes, ElementsAre(HasSubstr("the captions are taken from prompt")));
  EXPECT_THAT(with("captions.json", R"({"cat.mp4": "A lion"})")[""],
              StartsWith("captions.json and metadata.csv give videos/cat.mp4 different captions"));
}

TEST_F(Listing, ATableThatIsNotNeededDoesNoHarm) {
  write("videos/cat.txt", "A cat");
  write("videos/dog.txt", "A dog");
  write("validation.json", R"({"data": [{"caption": "A test", "video_path": "videos/cat.mp4"}]})");
  write("metadata.json", R"({"licence": "CC0"})");
  EXPECT_EQ(outcome(), kPets);
  EXPECT_THAT(list().notes, ElementsAre(StartsWith("passed over: metadata.json")));
}

TEST_F(Listing, ACaptionNeverGoesToAnotherFileOfTheSameName) {
  touch({"1.mp4", "masks/cat.mp4", "masks/bird.mp4", "e\u0301.mp4"});
  const auto gets_caption = [&](const std::string& rows, const std::string& name) {
    return !with("metadata.csv", "video,prompt\n" + rows).at(name).starts_with('!');
  };
  EXPECT_TRUE(gets_caption("\u00C9.mp4,x", "e\u0301.mp4"));
  EXPECT_TRUE(gets_caption("gone/1.mp4,x", "1.mp4"));
  EXPECT_FALSE(gets_caption("videos/1.mp4,x", "1.mp4"));
  EXPECT_FALSE(gets_caption("/old/videos/1.mp4,x", "1.mp4"));
  EXPECT_FALSE(gets_caption("a/1.mp4,x\nb/1.mp4,y", "1.mp4"));
  EXPECT_THAT(with("metadata.csv", "video,prompt\ncat.mp4,A cat\nbird.mp4,A bird"),
              AllOf(Contains(Pair("videos/cat.mp4", "A cat")),
                    Contains(Pair("videos/bird.mp4", "!line 3 of metadata.csv names it, but there is no such file"))));
  touch({"poses/bird.mp4"});
  EXPECT_THAT(with("metadata.csv", "video,prompt\nbird.mp4,A bird")[""], HasSubstr("in both masks and poses"));
}

TEST_F(Listing, TheFullestPathAndTheFoldersOwnNameAreTaken) {
  touch({"videos/cat.gif", "other/cat.mp4"});
  fs::create_directory_symlink("videos", folder / "clips/all");
  EXPECT_THAT(with("metadata.csv", "file_name,path,text\ncat.mp4,other/cat.mp4,Other\nvideos/cat,,A cat"),
              AllOf(Contains(Pair("other/cat.mp4", "Other")), Contains(Pair("videos/cat.mp4", "A cat")),
                    Not(Contains(Key("all/cat.mp4")))));
  touch({"1.mp4"});
  EXPECT_THAT(with("other/metadata.csv", "video,prompt\n/gone/1.mp4,x").at("1.mp4"), StartsWith("!"));
}

TEST_F(Listing, EachChoiceThatCouldSurpriseIsNoted) {
  touch({"more/a.dv", "more/a.txt", "images/1.png", "images/2.png"});
  fs::create_symlink("/not/mounted", folder / "clips/share");
  write("videos/cat.txt", "A cat");
  write("videos/dog.txt", "A dog");
  write("videos/metadata.csv", "file,description,start\ncat.mp4,Subscribe,5");
  write("stills.jsonl", R"({"image_path": "/old/images/1.png", "caption": "One"})");
  write("test.jsonl", R"({"image_path": "images/2.png", "caption": "Two"})");
  EXPECT_THAT(list().notes, ElementsAre(HasSubstr("share and 0 more"), HasSubstr("more/a.dv"),
                                        HasSubstr("/old/images/1.png is taken to mean images/1.png"),
                                        "captions are taken from stills.jsonl", HasSubstr("such as videos/cat.txt")));
  EXPECT_THAT(outcome(), AllOf(Contains(Pair("images/1.png", "One")), Contains(Pair("images/2.png", StartsWith("!")))));
  EXPECT_THAT(parse_lists("a\nb", "A\n\nB").notes, ElementsAre(HasSubstr("check the pairs")));
}

TEST_F(Listing, WhatWasNeverMeantForTrainingIsReportedButNotCounted) {
  write("videos/cat.txt", "A cat");
  write("videos/dog.txt", "A dog");
  touch({"art/1.png", "art/2.png", "art/3.png"});
  touch({"1.mp4", "2.mp4"});
  EXPECT_EQ(list().refusal(), "");
  touch({"3.mp4"});
  EXPECT_THAT(list().refusal(),
              AllOf(StartsWith("most of the 5 clips"), HasSubstr("3.mp4: it has no caption"), Not(HasSubstr("art/"))));
  EXPECT_THAT(error_of([&] { load_checked_job(folder / "job.yaml"); }), HasSubstr("2: data.path: most of the 5"));
  write("metadata.csv", "video,prompt\n1.mp4,One");
  EXPECT_EQ(outcome().at("2.mp4"), "!it has no caption, and metadata.csv does not list it");
  EXPECT_THAT(list().refusal(), IsEmpty());
}

TEST_F(Listing, WhatOtherTrainersKeepWithTheClipsIsNotListed) {
  write("videos/cat.txt", "A cat");
  write("videos/dog.txt", "A dog");
  touch({"videos/cat.jpg", "videos/cat.mp4.png", "videos/cat-masklabel.png", "videos/dog_mask.mp4",
         "videos/dog.control_0.mp4", "videos/depth_dog.mp4", "masks/cat.mp4", "control_videos/a/1.mp4",
         "starts/dog.png", "videos/cat.mp4.tensors.pth", "videos/cat.npz", "videos/cat_0832x0480_wan.safetensors",
         "dataset.toml"});
  EXPECT_EQ(outcome(), kPets);
  EXPECT_THAT(list().notes, ElementsAre(HasSubstr("control_videos/a/1.mp4 and 8 more")));
  touch({"other/cat.mp4", "videos/cat_2.mp4", "videos/bird_mask.mp4"});
  EXPECT_EQ(outcome().size(), 5);
  EXPECT_EQ(with("metadata.csv", "video,prompt,vace_video\nvideos/cat.mp4,A cat,other\\cat.mp4").size(), 4);
  EXPECT_EQ(with("masks/cat.txt", "A mask").at("masks/cat.mp4"), "A mask");
}

TEST_F(Listing, AJsonFileBesideAClipHoldsItsCaption) {
  const std::vector<std::pair<std::string, std::string>> records{
      {R"({"caption": "A cat", "fps": NaN, "tags": [{"name": "pet"}]})", "A cat"},
      {R"({"video_id": "its-source", "Prompt": " A cat "})", "A cat"},
      {R"({"captions": [{"text": "A cat"}, {"text": "A pet"}]})", "A cat | A pet"},
      {R"(["A cat", "A pet"])", "A cat | A pet"},
      {R"("A cat")", "A cat"},
      {"```json\n{\"text\": \"A cat\"}\n```", "A cat"},
      {saved_as(R"({"caption": "A cat"})", "UTF-16"), "A cat"},
      {R"({"caption": "\u001b[32mA cat"})", "!record 1 of videos/cat.json has a caption that is not text"},
      {R"({"caption": ""})", "!record 1 of videos/cat.json has an empty caption"},
      {R"({"width": 640})", "!it has no caption: videos/cat.json has no key such as caption or prompt"},
      {"", "!it has no caption: videos/cat.json is empty"},
  };
  write("videos/dog.mp4.JSON", R"({"caption": "A dog"})");
  for (const auto& [record, caption] : records) {
    EXPECT_EQ(with("videos/cat.json", record), (Outcome{{"videos/cat.mp4", caption}, {"videos/dog.mp4", "A dog"}}));
  }
  write("videos/cat.json", R"({"caption": "A cat"})");
  EXPECT_THAT(list().notes, IsEmpty());
  EXPECT_EQ(with("metadata.json", R"({"licence": "CC0"})"), kPets);
  EXPECT_EQ(with("videos/cat.txt", "The text goes first").at("videos/cat.mp4"), "The text goes first");
  EXPECT_EQ(with("videos/all.csv", "video,prompt\ncat.mp4,And a table").at("videos/cat.mp4"), "And a table");
}

TEST_F(Listing, AllTheLinesOfACaptionFileAreOneCaption) {
  write("videos/cat.txt", "A cat\n\nthat sits\n");
  write("videos/dog.txt", "A\ndog");
  EXPECT_EQ(outcome().at("videos/cat.mp4"), "A cat\n\nthat sits");
  EXPECT_THAT(list().notes, ElementsAre(StartsWith("videos/cat.txt has several lines")));
}

TEST_F(Listing, ATableMayComeAsAChatModelWritesIt) {
  const std::string lines = R"({"video": "videos/cat.mp4", "prompt": "A cat"})"
                            "\n"
                            R"({"video": "videos/dog.mp4", "prompt": "A dog"})";
  const std::string csv = "video,prompt\nvideos/cat.mp4,A cat\nvideos/dog.mp4,A dog";
  for (const std::string& table : {lines, csv}) {
    for (const std::string& text : {"```jsonl\n" + table + "\n```\n",
                                    "Here it is:\n\n~~~\n" + table + "\n~~~\nAnything else?", "```\n" + table}) {
      EXPECT_EQ(with("metadata.jsonl", text), kPets) << text;
    }
  }
  EXPECT_EQ(with("metadata.csv", "| video | prompt |\n|---|:--|\n| cat.mp4 | A cat |\n| dog.mp4 | A dog |"), kPets);
  EXPECT_EQ(with("metadata.csv", "video,prompt\ncat.mp4,\"A\n```\ncat\"").at("videos/cat.mp4"), "A\n```\ncat");
}

TEST_F(Listing, AFolderOfNumberedFramesIsOneClip) {
  fs::remove_all(folder / "clips/videos");
  touch({"shot/f9.png", "shot/f10.png", "shot/f011.PNG", "shot/cover.jpg"});
  const std::vector<std::pair<std::string, std::string>> captions{
      {"shot.txt", "A shot"},
      {"shot.json", R"({"caption": "A shot"})"},
      {"shot/caption.txt", "A shot"},
      {"metadata.csv", "video,prompt\nshot/,A shot"},
      {"set.jsonl", R"({"video_path": "D:\\old\\shot", "caption": "A shot"})"}};
  for (const auto& [name, contents] : captions) EXPECT_EQ(with(name, contents), (Outcome{{"shot", "A shot"}})) << name;
  const fs::path shot = folder / "clips/shot";
  EXPECT_THAT(frames_in(shot), ElementsAre(shot / "f9.png", shot / "f10.png", shot / "f011.PNG"));

  write("shot.txt", "A shot");
  EXPECT_THAT(with("shot/f9.txt", "A still"),
              AllOf(Contains(Pair("shot/f9.png", "A still")), Not(Contains(Key("shot")))));
  EXPECT_THAT(with("shot.mp4", ""), AllOf(Contains(Pair("shot.mp4", "A shot")), Not(Contains(Key("shot")))));
  EXPECT_THAT(with("shot/f09.jpg", "").at("shot"), HasSubstr("f09.jpg and f9.png have the same number"));
  touch({"shot/depth1.png", "shot/depth2.png"});
  EXPECT_THAT(outcome().at("shot"), HasSubstr("two series of frames, from depth1.png and from f9.png"));
  touch({"empty/notes.md"});
  EXPECT_THAT(with("metadata.csv", "video,prompt\nempty,A").at("empty"), HasSubstr("a folder without numbered frames"));
}

TEST(Table, TimesAreReadHoweverTheyAreNamedAndWritten) {
  const auto row_of = [](const std::string& names, const std::string& cells) {
    return parse_table(fmt::format("video;prompt;{}\na.mp4;A;{}", names, cells)).rows.at(0);
  };
  const std::vector<std::pair<std::string, std::string>> alike{
      {"start;end", "62.5;64"},
      {"End Time;Start Time", "1:04;0:01:02.500"},
      {"clip_start;clip_end", "62,5;64s"},
      {"start_ms;end_ms", "62500;64000"},
      {"start_sec;duration", "62.5;1.5"},
      {"Start Frame;Start Time (seconds);End Frame;End Time (seconds)", "1;62.5;2;64"},
      {"timestamp;gender", "['0:01:02.500', '0:01:04.000'];none"}};
  for (const auto& [names, cells] : alike) EXPECT_EQ(row_of(names, cells).scene, (Scene{62.5, 64})) << names;
  EXPECT_EQ(parse_table(R"({"a.mp4": [{"text": "A", "timestamps": [62.5, 64]}]})").rows.at(0).scene, (Scene{62.5, 64}));
  EXPECT_EQ(row_of("frame_start;frame_end", "10;20").scene, (Scene{10, 20, true}));
  EXPECT_EQ(row_of("start_frame;end_frame", "first.png;last.png").fault, "");
  EXPECT_TRUE(row_of("start;end", "NaN;").scene.is_whole());
  EXPECT_TRUE(row_of("timestamp;duration", "2024-01-31 12:00;5").scene.is_whole());
  for (const char* time : {"soon", "-1", "1:75", "0:00:01:12", "1e99", "2024-01-31"}) {
    EXPECT_THAT(row_of("start", time).fault, StartsWith(fmt::format("has '{}' for a time", time)));
  }
  EXPECT_THAT(row_of("start;end", "5;5").fault, HasSubstr("not after its start"));
  EXPECT_THAT(row_of("timestamp", "[['0:01', '0:02'], ['0:03', '0:04']]").fault, HasSubstr("several scenes"));
}

TEST_F(Listing, FoldersAndPromptsHaveLimits) {
  std::string lines;
  for (size_t i = 0; i <= kMostRows; ++i) lines += "a\n";
  EXPECT_THAT(error_of([&] { read_prompts(folder.write("prompts.txt", lines), model::PictureInput::kNone); }),
              HasSubstr("over 5000000 lines"));
  std::string deep;
  for (size_t i = 0; i < kMostNesting; ++i) deep += "a/";
  EXPECT_THAT(with(deep + "a.mp4", ""), Contains(Key(deep + "a.mp4")));
  EXPECT_THAT(with(deep + "a/a.mp4", "")[""], HasSubstr("over 64 folders deep"));
}

TEST_F(Listing, NoRecordOrFrameLeadsOutOfTheStorage) {
  const fs::path secret = folder.write("private/1.png", R"({"caption": "Private"})");
  folder.write("private/2.png", "");
  const auto confined = [&] { return error_of([&] { find_clips(load(kStart), StorageRoots({folder / "clips"})); }); };
  touch({"shot/1.png", "shot/2.png"});
  write("shot.txt", "A shot");
  ASSERT_EQ(confined(), "");
  for (const char* link : {"clips/videos/cat.json", "clips/shot/3.png", "clips/shot.json"}) {
    if (fs::path(link).filename() == "shot.json") fs::remove(folder / "clips/shot.txt");
    fs::create_symlink(secret, folder / link);
    EXPECT_THAT(confined(), HasSubstr("outside")) << link;
    fs::remove(folder / link);
  }
  write("metadata.csv", "video,prompt\n../private,x");
  EXPECT_THAT(confined(), HasSubstr("outside"));
}

TEST_F(Listing, NoTableOrLinkLeadsOutOfTheStorage) {
  const fs::path secret = folder.write("private/a.mp4", "");
  folder.write("private/a.txt", "Private");
  const auto confined = [&] { return error_of([&] { find_clips(load(kStart), StorageRoots({folder / "clips"})); }); };
  for (const std::string& path : {secret.string(), std::string("../private/a.mp4"), std::string("../private/no.mp4")}) {
    write("metadata.csv", "video,prompt\n" + path + ",x");
    EXPECT_THAT(confined(), HasSubstr("outside the coordinator's storage")) << path;
  }
  write("metadata.csv", "video,prompt\n/old/videos/cat.mp4,A cat");
  EXPECT_EQ(confined(), "");
  fs::create_symlink("../../private/a.txt", folder / "clips/videos/dog.txt");
  EXPECT_THAT(confined(), HasSubstr("outside the coordinator's storage"));
  EXPECT_THAT(with("metadata.csv", "video,prompt\n../private/a.mp4,x"), Contains(Pair(secret.string(), "x")));
}

TEST_F(Listing, NoTableNamesAClipInAnotherUsersHome) {
  for (const std::string user : {"alice", "bob"}) {
    write("metadata.csv", "video,prompt\n" + folder.write("users/" + user + "/a.mp4", "").string() + ",x");
    const std::string error = error_of([&] { find_clips(load(kStart), StorageRoots({folder.path()}, "alice")); });
    EXPECT_EQ(error.find("home that is not alice's") != std::string::npos, user == "bob") << error;
  }
}

TEST(Table, AMangledOneIsReadOrRefused) {
  const std::string pieces = "\",;\t\n\\{}[]:# a0";
  std::mt19937 random(1);  // NOLINT(bugprone-random-generator-seed): the same cases every time
  int read = 0;
  for (const std::string whole : {"video,prompt\na.mp4,\"A, \"\"b\"\"\"\nb.mp4,c\n", R"({"a.mp4": ["x"], "b.mp4": {}})",
                                  "{\"path\": \"a.mp4\", \"cap\": [\"x\"]}\n[{\"file\": 1, \"text\": null}]"}) {
    for (int round = 0; round < 2000; ++round) {
      std::string text = whole;
      for (int i = 0; i <= round % 3; ++i) {
        text.replace(random() % text.size(), random() % 3, random() % 2, pieces[random() % pieces.size()]);
      }
      try {
        for (const TableRow& row : parse_table(text).rows) ASSERT_THAT(row.captions, Not(Contains(""))) << text;
        ++read;
      } catch (const InputError& error) {
        ASSERT_THAT(error.what(), ::testing::ContainsRegex("^(is|has) ")) << text;
      }
    }
  }
  EXPECT_GT(read, 1000);
}

}  // namespace
}  // namespace sla2::testing
