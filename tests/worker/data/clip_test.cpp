#include "worker/data/clip.h"

#include <fmt/core.h>
#include <gmock/gmock.h>
#include <sys/resource.h>

#include <array>
#include <cmath>

#include "common/files.h"
#include "tests/support/scratch_folder.h"
#include "tests/worker/data/ffmpeg.h"
#include "worker/data/caption.h"
#include "worker/data/unusable.h"

namespace sla2::data {
namespace {

namespace fs = std::filesystem;
using testing::ffmpeg;
using ::testing::HasSubstr;
using ::testing::ThrowsMessage;

constexpr Shape kShape{.frames = 9, .width = 64, .height = 48};
constexpr const char* kExact = "flags=bicubic+accurate_rnd+full_chroma_int+bitexact";

// Every frame is of another hue, so that a neighbour cannot pass for it.
std::string pattern(const std::string& size, const std::string& rate, double seconds = 1) {
  return fmt::format("testsrc2=s={}:r={}:d={},hue=h=n*47", size, rate, seconds);
}

class Clips : public ::testing::Test {
 public:
  // The mean difference, in levels of 255, from what the ffmpeg program makes of the file, in the worst frame.
  double difference(const fs::path& file, const Shape& shape = kShape, const std::string& unsquash = "") const {
    const std::string expected = read_file(ffmpeg(
        file,
        fmt::format("-vf fps=16,{3}scale={0}:{1}:force_original_aspect_ratio=increase:{2},format=rgb24,crop={0}:{1} "
                    "-frames:v {4} -fps_mode passthrough -an -f rawvideo",
                    shape.width, shape.height, kExact, unsquash, shape.frames),
        folder / "expected.rgb"));
    const Clip clip = read_clip(file, {shape}, 16);
    if (clip.shape != shape || clip.rgb.size() != expected.size()) return HUGE_VAL;
    const size_t frame_bytes = expected.size() / shape.frames;
    std::vector<double> sums(shape.frames);
    for (size_t i = 0; i < expected.size(); ++i) {
      sums[i / frame_bytes] += std::abs(clip.rgb[i] - static_cast<uint8_t>(expected[i]));
    }
    return std::ranges::max(sums) / static_cast<double>(frame_bytes);
  }

  static std::string reason(const fs::path& file, const Shape& shape = kShape) {
    try {
      read_clip(file, {shape}, 16);
      return "used";
    } catch (const Unusable& error) {
      return error.what();
    }
  }

  testing::ScratchFolder folder;
};

TEST_F(Clips, FramesAreThoseThatFfmpegGivesAtTheSameTimes) {
  const std::vector<std::array<std::string, 3>> cases{
      {"16", "", "a.mp4"},
      {"24000/1001", "-bf 3", "a.mov"},
      {"60", "", "a.mkv"},
      {"10", "-c:v libvpx-vp9", "a.webm"},
      {"25", "-c:v mpeg4", "a.avi"},
      {"25", "-c:v mpeg2video", "a.mpg"},
      {"30", "-c:v libx264", "a.ts"},
      {"25", "-c:v libtheora", "a.ogv"},
      {"60", "-vf select=lt(mod(n\\,17)\\,4) -fps_mode vfr", "variable.mp4"},
      {"25", "", "a 100%d: é猫.MP4"},
  };
  for (const auto& [rate, options, name] : cases) {
    EXPECT_LT(difference(ffmpeg(pattern("128x72", rate), options, folder / name)), 0.1) << name;
  }
}

TEST_F(Clips, AClipWithExactlyEnoughFramesIsUsed) {
  constexpr Shape kSeventeen{.frames = 17, .width = 64, .height = 48};
  for (const char* name : {"a.mp4", "a.mkv", "a.avi", "a.ts"}) {
    EXPECT_LT(difference(ffmpeg(pattern("64x48", "16", 2), "-frames:v 17", folder / name), kSeventeen), 0.1) << name;
  }
  EXPECT_EQ(reason(ffmpeg(pattern("64x48", "16"), "", folder / "short.mp4"), kSeventeen),
            "it is too short: at 16 fps it gives 16 of the 17 frames needed");
}

TEST_F(Clips, TheFrameCountInTheHeaderIsNotTrusted) {
  const fs::path honest = ffmpeg(pattern("64x48", "16"), "-c:v mjpeg", folder / "honest.avi");
  for (const char count : {2, 120}) {
    std::string bytes = read_file(honest);
    bytes[bytes.find("avih") + 24] = count;
    bytes[bytes.find("strh") + 40] = count;
    EXPECT_EQ(read_clip(folder.write("wrong.avi", bytes), {kShape}, 16).rgb, read_clip(honest, {kShape}, 16).rgb);
  }
}

TEST_F(Clips, ATurnedClipComesOutUpright) {
  const fs::path plain = ffmpeg(pattern("128x64", "16"), "-pix_fmt yuv444p", folder / "plain.mp4");
  for (const int degrees : {90, 180, 270}) {
    const fs::path file = ffmpeg(plain, fmt::format("-c copy -metadata:s:v rotate={}", degrees), folder / "turned.mp4");
    EXPECT_LT(difference(file), 0.5) << degrees;
    EXPECT_NE(read_clip(file, {kShape}, 16).rgb, read_clip(plain, {kShape}, 16).rgb);
  }
}

TEST_F(Clips, PixelsThatAreNotSquareAreUnsquashed) {
  for (const char* name : {"wide.mp4", "wide.mkv"}) {
    const fs::path file = ffmpeg(pattern("48x48", "16"), "-vf setsar=2 -pix_fmt yuv444p", folder / name);
    EXPECT_LT(difference(file, kShape, fmt::format("scale=96:48:{},", kExact)), 0.5) << name;
  }
}

TEST_F(Clips, ColoursSurviveEveryRangeMatrixAndDepth) {
  const auto expect_colour = [&](const std::string& filters, const std::string& options,
                                 const std::array<int, 3>& rgb) {
    const std::string source =
        fmt::format("color=0x{:02X}{:02X}{:02X}:s=130x98:r=16:d=1,format=rgb24,scale=129:97:{}{}", rgb[0], rgb[1],
                    rgb[2], kExact, filters);
    const Clip clip = read_clip(ffmpeg(source, "-c:v ffv1 " + options, folder / "colour.mkv"), {kShape}, 16);
    for (size_t i = 0; i < clip.rgb.size(); ++i) ASSERT_NEAR(clip.rgb[i], rgb[i % 3], 2) << filters << options;
  };
  for (const auto& [matrix, tag] : {std::pair{"bt601", "smpte170m"}, {"bt709", "bt709"}}) {
    for (const char* range : {"tv", "pc"}) {
      for (const char* format : {"yuv420p", "yuv422p10le"}) {
        expect_colour(fmt::format(":out_color_matrix={}:out_range={},format={}", matrix, range, format),
                      fmt::format("-colorspace {} -color_range {}", tag, range), {220, 90, 30});
      }
    }
  }
  expect_colour(",format=gray", "", {40, 40, 40});
  expect_colour(",format=bgr0", "", {220, 90, 30});
}

TEST_F(Clips, EachClipTakesTheNearestSizeAndTheMostFramesThatItFills) {
  std::vector<Shape> shapes;
  for (const int frames : {5, 13}) shapes.insert(shapes.end(), {{frames, 64, 32}, {frames, 128, 64}, {frames, 32, 64}});
  const auto shape_for = [&](const std::string& size, double seconds) {
    const Clip clip = read_clip(ffmpeg(pattern(size, "16", seconds), "", folder / "a.mp4"), shapes, 16);
    EXPECT_EQ(clip.rgb.size(), 3 * clip.shape.frames * clip.shape.width * clip.shape.height);
    return clip.shape;
  };
  EXPECT_EQ(shape_for("320x180", 1), (Shape{13, 128, 64}));
  EXPECT_EQ(shape_for("60x40", 0.75), (Shape{5, 64, 32}));
  EXPECT_EQ(shape_for("180x320", 1), (Shape{13, 32, 64}));
}

TEST_F(Clips, AnUnusableFileHasItsReason) {
  EXPECT_EQ(reason(folder.write("empty.mp4", "")), "it is empty");
  EXPECT_THAT(reason(folder.write("page.mp4", "<html>Not found</html>")), HasSubstr("not a video"));
  EXPECT_THAT(reason(folder.write("lfs.mp4", "version https://git-lfs.github.com/spec/v1\n")),
              HasSubstr("git lfs pull"));
  EXPECT_THAT(reason(folder / "absent.mp4"), HasSubstr("No such file"));
  EXPECT_EQ(reason(ffmpeg("sine=d=1", "", folder / "audio.mp4")), "it has no video stream");
  EXPECT_THAT(reason(ffmpeg(pattern("64x48", "16"), "-color_trc smpte2084", folder / "hdr.mp4")), HasSubstr("HDR"));
  EXPECT_THAT(reason(ffmpeg("color=s=8200x2:d=1", "-c:v ffv1", folder / "huge.mkv")), HasSubstr("8192 pixels"));
  EXPECT_THAT(reason(ffmpeg("color=s=4000x2:d=1", "-c:v ffv1", folder / "thin.mkv")), HasSubstr("too narrow"));
  ffmpeg(pattern("64x48", "16"), "", folder / "good.mp4");
  EXPECT_THAT(reason(folder.write("list.mp4", "ffconcat version 1.0\nfile good.mp4\n")), HasSubstr("not a video"));
}

TEST_F(Clips, AFileThatIsCutShortOrDamagedIsNotUsed) {
  const std::vector<std::pair<std::string, std::string>> cases{
      {"a.mp4", ""}, {"index-first.mp4", "-movflags faststart"}, {"a.mkv", ""}, {"a.avi", ""}};
  for (const auto& [name, options] : cases) {
    const fs::path file = ffmpeg(pattern("64x48", "16", 4), options, folder / name);
    ASSERT_EQ(reason(file), "used");
    fs::resize_file(file, fs::file_size(file) * 2 / 3);
    EXPECT_THAT(reason(file), HasSubstr("cut short")) << name;
  }
  std::string bytes = read_file(ffmpeg(pattern("128x96", "16"), "", folder / "whole.mp4"));
  bytes.replace(bytes.size() / 3, 1000, 1000, '\xFF');
  EXPECT_THAT(reason(folder.write("damaged.mp4", bytes), {13, 64, 48}), HasSubstr("damaged"));
}

TEST_F(Clips, AnHourLongClipTakesNoMoreMemory) {
  const auto peak_kib = [] {
    rusage usage{};
    getrusage(RUSAGE_SELF, &usage);
    return usage.ru_maxrss;
  };
  const fs::path minute = ffmpeg("color=s=320x240:r=2:d=60", "-preset ultrafast", folder / "minute.mp4");
  std::string list = "ffconcat version 1.0\n";
  for (int i = 0; i < 60; ++i) list += "file minute.mp4\n";
  const fs::path hour = ffmpeg(folder.write("hour.ffconcat", list), "-c copy", folder / "hour.mp4");
  ASSERT_EQ(reason(minute), "used");
  const auto before = peak_kib();
  ASSERT_EQ(reason(hour), "used");
  // Its decoded frames would take 800 MiB.
  EXPECT_LT(peak_kib() - before, 20 * 1024);
}

TEST_F(Clips, ACaptionIsTheSameTextHoweverItWasSaved) {
  using namespace std::string_literals;
  for (const std::string& bytes :
       {"café"s, "\xEF\xBB\xBF café\r\n"s, "caf\xE9\r\n"s, "\xFF\xFE"s + "c\0a\0f\0\xE9\0"s}) {
    folder.write("take.1.TXT", bytes);
    EXPECT_EQ(read_caption(folder / "take.1.MP4"), "café");
  }
}

TEST_F(Clips, AMissingOrEmptyCaptionIsNeverUsed) {
  const auto read = [&] { read_caption(folder / "a.mp4"); };
  EXPECT_THAT(read, ThrowsMessage<Unusable>("it has no caption; write one in a.txt"));
  folder.write("a.txt", "\xEF\xBB\xBF \r\n");
  EXPECT_THAT(read, ThrowsMessage<Unusable>("its caption is empty"));
  folder.write("a.txt", std::string(70'000, 'a'));
  EXPECT_THAT(read, ThrowsMessage<Unusable>("its caption is over 64 KiB"));
}

}  // namespace
}  // namespace sla2::data
