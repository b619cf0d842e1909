#include "worker/engine/data/clip.h"

#include <fmt/core.h>
#include <gmock/gmock.h>
#include <sys/resource.h>

#include <array>
#include <cmath>

#include "base/files.h"
#include "tests/support/scratch_folder.h"
#include "tests/worker/engine/data/ffmpeg.h"
#include "worker/engine/data/unusable.h"

namespace sla2::data {
namespace {

namespace fs = std::filesystem;
using ::testing::Each;
using ::testing::ElementsAre;
using testing::ffmpeg;
using ::testing::HasSubstr;

constexpr Shape kShape{.frames = 9, .width = 64, .height = 48};
constexpr Shape kStill{.frames = 1, .width = 64, .height = 48};
// Left to itself, ffmpeg counts time from the start of the sound, if that comes first.
constexpr const char* kAt16Fps = "setpts=PTS-STARTPTS,fps=16,";
constexpr const char* kExact = "flags=bicubic+accurate_rnd+full_chroma_int+full_chroma_inp+bitexact";

const fs::path kSamples = "/usr/share/forensics-samples/original-files";

// Every frame is of another hue, so that a neighbour cannot pass for it.
std::string pattern(const std::string& size, const std::string& rate, double seconds = 1) {
  return fmt::format("testsrc2=s={}:r={}:d={},hue=h=n*47", size, rate, seconds);
}

struct Clip {
  Shape shape;
  std::vector<uint8_t> rgb;
};

// A clip's opening, as a job would take it.
Clip read_clip(const fs::path& file, const std::vector<Shape>& shapes, double fps) {
  const Shape shape = plan_clip(file, {shapes, fps}).shape;
  return {shape, ClipReader(file, fps).read(shape, 0)};
}

// The mean difference, in levels of 255, in the worst frame.
double worst_difference(const std::vector<uint8_t>& rgb, std::string_view expected, int frames) {
  if (rgb.size() != expected.size()) return HUGE_VAL;
  const size_t frame_bytes = expected.size() / frames;
  std::vector<double> sums(frames);
  for (size_t i = 0; i < rgb.size(); ++i) sums[i / frame_bytes] += std::abs(rgb[i] - static_cast<uint8_t>(expected[i]));
  return std::ranges::max(sums) / static_cast<double>(frame_bytes);
}

class Clips : public ::testing::Test {
 public:
  // What the ffmpeg program makes of the file. `first` is the filters before the scaling.
  std::string by_ffmpeg(const fs::path& file, const Shape& shape, const std::string& first = kAt16Fps) const {
    return read_file(
        ffmpeg(file,
               fmt::format("-vf {3}scale={0}:{1}:force_original_aspect_ratio=increase:{2},format=rgb24,crop={0}:{1} "
                           "-frames:v {4} -fps_mode passthrough -an -f rawvideo",
                           shape.width, shape.height, kExact, first, shape.frames),
               folder / "expected.rgb"));
  }

  double difference(const fs::path& file, const Shape& shape = kShape, const std::string& first = kAt16Fps) const {
    return worst_difference(read_clip(file, {shape}, 16).rgb, by_ffmpeg(file, shape, first), shape.frames);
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

// Debian's forensics-samples-files: a phone's clip, with a variable frame rate, and a screen recording in four formats.
TEST_F(Clips, RealClipsGiveTheFramesThatFfmpegGives) {
  const std::vector<std::pair<std::string, Shape>> cases{{"movie1/VID_20191220_170832.mp4", {21, 256, 144}},
                                                         {"movie2/movie-hello.mp4", {129, 256, 144}},
                                                         {"movie2/movie-hello.avi", {129, 256, 144}},
                                                         {"movie2/movie-hello.mpeg", {129, 192, 144}},
                                                         {"movie2/movie-hello.ogg", {129, 216, 144}}};
  for (const auto& [name, shape] : cases) EXPECT_EQ(difference(kSamples / name, shape), 0) << name;
  EXPECT_EQ(reason(kSamples / "audio1/debian.ogg"), "it has no video stream");
}

TEST_F(Clips, WindowsAreSpreadOverAClipAndHoldFfmpegsFrames) {
  // Far enough apart to be reached by seeking, in the formats that allow it.
  const std::vector<std::pair<std::string, std::string>> cases{{"-bf 3 -g 50", "a.mp4"},
                                                               {"-x264-params open-gop=1:keyint=40", "open.mkv"},
                                                               {"-g 9999 -sc_threshold 0", "one-key.mp4"},
                                                               {"-c:v mpeg4 -bf 2", "a.avi"},
                                                               {"-c:v mpeg2video", "a.ts"}};
  for (const auto& [options, name] : cases) {
    const fs::path file = ffmpeg(pattern("64x48", "10", 36), options, folder / name);
    const std::string all = by_ffmpeg(file, {400, 64, 48});
    const ClipPlan plan = plan_clip(file, {{kShape}, 16, 3});
    ASSERT_THAT(plan.starts, ElementsAre(0, 192, 384)) << name;
    ClipReader reader(file, 16);
    for (const int64_t start : {192, 384, 0}) {
      constexpr int64_t kFrameBytes = 3 * 64 * 48;
      const std::string expected = all.substr(start * kFrameBytes, kShape.frames * kFrameBytes);
      EXPECT_LT(worst_difference(reader.read(kShape, start), expected, kShape.frames), 0.1) << name << " " << start;
    }
  }
}

TEST_F(Clips, WindowsNeverOverlapOrRunPastTheEnd) {
  for (const char* name : {"a.mp4", "a.mkv", "a.avi", "a.gif"}) {
    const auto starts_for = [&](int frames) {
      const fs::path file = ffmpeg(pattern("64x48", "10", 4), fmt::format("-frames:v {}", frames), folder / name);
      return plan_clip(file, {{kShape}, 10, 100}).starts;
    };
    EXPECT_THAT(starts_for(17), ElementsAre(0)) << name;
    EXPECT_THAT(starts_for(27), ElementsAre(0, 9, 18)) << name;
  }
}

TEST_F(Clips, AStillPictureIsOneFrame) {
  for (const char* name : {"a.png", "a.JPG", "a.webp", "a.bmp", "a.tiff", "a.ppm", "a.avif"}) {
    const fs::path file = ffmpeg(pattern("128x96", "16"), "-frames:v 1 -update 1", folder / name);
    const ClipPlan plan = plan_clip(file, {{kShape, {9, 48, 64}}, 16, 5});
    EXPECT_EQ(plan.shape, kStill) << name;
    EXPECT_THAT(plan.starts, ElementsAre(0));
    EXPECT_LT(difference(file, kStill, ""), 0.5) << name;
  }
  EXPECT_EQ(read_clip(ffmpeg(pattern("64x48", "16"), "-frames:v 1", folder / "a.gif"), {kShape}, 16).shape, kStill);
  // Neither a name that looks like a pattern, a wrong ending nor a second picture behind the first matters.
  const std::string jpeg = read_file(folder / "a.JPG");
  for (const auto& [name, bytes] : {std::pair{"100%d.jpg", jpeg}, {"jpeg.png", jpeg}, {"two.jpg", jpeg + jpeg}}) {
    EXPECT_EQ(read_clip(folder.write(name, bytes), {kShape}, 16).rgb, read_clip(folder / "a.JPG", {kShape}, 16).rgb);
  }
  const fs::path clear = ffmpeg("color=red@0:s=128x96,format=rgba", "-frames:v 1 -update 1", folder / "clear.png");
  EXPECT_THAT(read_clip(clear, {kShape}, 16).rgb, Each(255));
}

TEST_F(Clips, APhotoIsTurnedAsItsExifDataSays) {
  using namespace std::string_literals;
  const std::string plain =
      read_file(ffmpeg(pattern("64x64", "16"), "-frames:v 1 -update 1 -pix_fmt yuvj444p", folder / "plain.jpg"));
  const std::array turns{"null",        "hflip",       "hflip,vflip", "vflip",
                         "transpose=0", "transpose=1", "transpose=3", "transpose=2"};
  for (size_t i = 0; i < turns.size(); ++i) {
    const std::string exif = "\xFF\xE1\0\x22"s + "Exif\0\0MM\0*\0\0\0\x08\0\x01\x01\x12\0\x03\0\0\0\x01\0"s +
                             static_cast<char>(i + 1) + std::string(6, '\0');
    const fs::path file = folder.write("turned.jpg", plain.substr(0, 2) + exif + plain.substr(2));
    const std::string expected = by_ffmpeg(folder / "plain.jpg", kStill, turns[i] + ","s);
    EXPECT_LT(worst_difference(read_clip(file, {kShape}, 16).rgb, expected, 1), 0.5) << turns[i];
  }
}

TEST_F(Clips, AnUnusablePictureHasItsReason) {
  for (const char* name : {"a.png", "a.jpg", "a.webp"}) {
    const fs::path file = ffmpeg(pattern("256x192", "16"), "-frames:v 1 -update 1", folder / name);
    fs::resize_file(file, fs::file_size(file) * 2 / 3);
    EXPECT_THAT(reason(file), HasSubstr("cut short")) << name;
  }
  EXPECT_EQ(reason(ffmpeg("color=s=8200x8200", "-frames:v 1 -update 1 -pix_fmt gray", folder / "huge.jpg")),
            "it is 8200x8200; the most is 8192 pixels a side");
  EXPECT_THAT(reason(ffmpeg(pattern("64x48", "16"), "", folder / "moving.webp")), HasSubstr("animated WebP"));
  EXPECT_THAT(reason(folder.write("a.HEIC", "0000ftypheic")), HasSubstr("convert it to JPEG"));
}

TEST_F(Clips, AClipWithExactlyEnoughFramesIsUsed) {
  constexpr Shape kSeventeen{.frames = 17, .width = 64, .height = 48};
  for (const char* name : {"a.mp4", "a.mkv", "a.avi", "a.ts"}) {
    EXPECT_LT(difference(ffmpeg(pattern("64x48", "16", 2), "-frames:v 17", folder / name), kSeventeen), 0.1) << name;
  }
  EXPECT_EQ(reason(ffmpeg(pattern("64x48", "16"), "", folder / "short.mp4"), kSeventeen),
            "it is too short: at 16 fps it gives 16 of the 17 frames needed; add 13 to data.frames");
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
    EXPECT_LT(difference(file, kShape, fmt::format("fps=16,scale=96:48:{},", kExact)), 0.5) << name;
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

TEST_F(Clips, AnInterlacedClipGivesYadifsFramesWhereverReadingStarts) {
  for (const auto& [options, name] : {std::pair{"-top 1 -g 20", "top.mp4"}, {"-top 0 -c:v mpeg2video", "bottom.ts"}}) {
    const fs::path file = ffmpeg(pattern("64x48", "20", 14) + ",interlace=lowpass=0",
                                 fmt::format("-flags +ildct+ilme {}", options), folder / name);
    const std::string all = by_ffmpeg(file, {210, 64, 48}, fmt::format("yadif,{}", kAt16Fps));
    for (const int64_t start : {0, 200}) {
      constexpr int64_t kFrameBytes = 3 * 64 * 48;
      const std::string expected = all.substr(start * kFrameBytes, kShape.frames * kFrameBytes);
      EXPECT_EQ(worst_difference(ClipReader(file, 16).read(kShape, start), expected, kShape.frames), 0)
          << name << start;
    }
  }
}

TEST_F(Clips, OnlyClipsWhosePicturesHaveChangedSinceTheFirstReleaseHaveCorrections) {
  const std::string clear = "color=red@0.5:s=64x48:r=16:d=1,format=rgba";
  const std::string plain = pattern("64x48", "16");
  const std::vector<std::array<std::string, 4>> cases{
      {plain, "-colorspace bt709 -color_trc bt709", "a.mp4", ""},
      {plain, "-c:v libvpx -colorspace smpte170m", "a.webm", ""},
      {plain, "-c:v prores_ks -pix_fmt yuva444p10le", "opaque.mov", ""},
      {plain, "-frames:v 1 -update 1 -pix_fmt rgba", "opaque.png", ""},
      {plain, "", "a.gif", ""},
      {plain, "-flags +ildct", "interlaced.mp4", "-deinterlaced"},
      {plain, "-color_trc arib-std-b67", "hlg.mp4", "-sdr"},
      {plain, "-c:v libvpx -colorspace bt709", "bt709.webm", "-retagged"},
      {clear, "-c:v libvpx-vp9", "clear.webm", "-alpha-flattened"},
      {clear, "-c:v qtrle", "clear.mov", "-flattened"}};
  for (const auto& [source, options, name, corrections] : cases) {
    EXPECT_EQ(plan_clip(ffmpeg(source, options, folder / name), {{kShape}, 16}).corrections, corrections) << name;
  }
}

TEST_F(Clips, AScenesWindowsShowNothingFromOutsideIt) {
  // Only the frames from 30 to 59 are white.
  const fs::path file =
      ffmpeg("color=black:s=64x48:r=30000/1001:d=3,negate=enable=between(n\\,30\\,59)", "-crf 0", folder / "a.mp4");
  for (const Scene& scene : {Scene{1.001, 2.002}, Scene{30, 60, true}}) {
    for (const double fps : {7.0, 16.0, 24.0, 60.0}) {
      const ClipPlan plan = plan_clip(file, {{kStill}, fps, 1000}, scene);
      EXPECT_NEAR(static_cast<double>(plan.starts.size()), fps, 1);
      const Shape all{static_cast<int>(plan.starts.size()), 64, 48};
      EXPECT_GT(std::ranges::min(ClipReader(file, fps).read(all, plan.starts[0])), 250) << fps;
    }
  }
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
  EXPECT_THAT(reason(ffmpeg(pattern("64x48", "16"), "-colorspace ycgco", folder / "odd.mp4")), HasSubstr("ycgco"));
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
  const ClipPlan plan = plan_clip(hour, {{kShape}, 16, 4});
  ASSERT_THAT(plan.starts, ElementsAre(0, 14'400, 28'800, 43'200));
  ClipReader(hour, 16).read(kShape, plan.starts.back());
  // Its decoded frames would take 800 MiB.
  EXPECT_LT(peak_kib() - before, 20 * 1024);
}

}  // namespace
}  // namespace sla2::data
