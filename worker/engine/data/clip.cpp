#include "worker/engine/data/clip.h"

extern "C" {
#include <libavutil/imgutils.h>
}

#include <fmt/core.h>

#include <algorithm>
#include <cmath>
#include <set>
#include <utility>

#include "base/digest.h"
#include "base/error.h"
#include "base/text.h"
#include "job/clips/prompt_list.h"
#include "worker/engine/data/picture.h"
#include "worker/engine/data/timeline.h"
#include "worker/engine/data/unusable.h"

namespace sla2::data {

namespace fs = std::filesystem;

namespace {

// Nearest in aspect ratio, which decides how much is cropped, and among like ratios nearest in area.
Shape nearest_size(const std::vector<Shape>& shapes, const std::array<double, 2>& displayed) {
  constexpr double kAreaWeight = 0.05;
  return std::ranges::min(shapes, {}, [&](const Shape& shape) {
    const double wider = std::log(shape.width / displayed[0]);
    const double taller = std::log(shape.height / displayed[1]);
    return std::abs(wider - taller) + kAreaWeight * std::abs(wider + taller);
  });
}

// A job can skip a clip, but not a picture that it was given for a prompt.
auto or_refuse(const fs::path& picture, const auto& read) {
  try {
    if (!fs::is_regular_file(picture)) throw Unusable("there is no such file");
    return read();
  } catch (const Unusable& reason) {
    throw InputError(fmt::format("the picture {} cannot be used: {}", printable(picture.string()), reason.what()));
  }
}

struct Ticks {
  int64_t first = 0;
  int64_t end = INT64_MAX;
};

// Those that show nothing from outside the scene.
Ticks ticks_of(const Scene& scene, const Timeline& timeline, double fps) {
  if (scene.is_whole() || timeline.is_still) return {};
  const double ticks_per_unit = fps * (scene.counts_frames ? timeline.frame_interval() : 1);
  const double start = scene.start * ticks_per_unit;
  const double end = scene.end * ticks_per_unit;
  if (scene.is_alone && scene.has_end()) {
    // Large sets come cut into scenes, with the times that each had in its source.
    const auto length = static_cast<double>(timeline.length());
    const double misfit = std::abs(length - (end - start));
    if (misfit < fps / 2 && misfit < end - length) return {};
  }
  // Tables round their times.
  constexpr double kSlack = 0.25;
  constexpr double kFar = 1e15;
  return {static_cast<int64_t>(std::ceil(std::min(start, kFar) - kSlack)),
          scene.has_end() ? static_cast<int64_t>(std::min(end, kFar) + kSlack) : INT64_MAX};
}

std::string digest_pixels(const AVFrame& frame) {
  const auto format = static_cast<AVPixelFormat>(frame.format);
  std::string bytes(std::max(av_image_get_buffer_size(format, frame.width, frame.height, 1), 0), '\0');
  av_image_copy_to_buffer(reinterpret_cast<uint8_t*>(bytes.data()), static_cast<int>(bytes.size()), frame.data,
                          frame.linesize, format, frame.width, frame.height, 1);
  return digest(bytes);
}

class Planner {
 public:
  Planner(const fs::path& path, const Sampling& sampling, const Scene& scene)
      : sampling_(sampling),
        timeline_(path, sampling.fps),
        ticks_(ticks_of(scene, timeline_, sampling.fps)),
        plan_{.shape = nearest_size(sampling.shapes, timeline_.size), .starts = {ticks_.first}},
        fitter_(plan_.shape.width, plan_.shape.height, timeline_.orientation) {}

  ClipPlan plan() && {
    take_first_window();
    if (sampling_.windows > 1 && !timeline_.is_still) take_further_windows();
    for (const std::string& correction : corrections_) plan_.corrections += "-" + correction;
    return std::move(plan_);
  }

 private:
  // Null past the end of the clip or the scene.
  const AVFrame* checked_frame(int64_t tick) {
    const AVFrame* frame = tick < ticks_.end ? timeline_.at(tick) : nullptr;
    if (frame == nullptr) return nullptr;
    const size_t known = corrections_.size();
    corrections_.merge(fitter_.check(*frame));
    corrections_.insert(timeline_.corrections().begin(), timeline_.corrections().end());
    // A filter that FFmpeg lacks shows on the first frame that needs it.
    if (corrections_.size() > known) {
      std::vector<uint8_t> rgb(size_t{3} * plan_.shape.width * plan_.shape.height);
      fitter_.fit(*frame, *timeline_.progressive(), rgb);
    }
    return frame;
  }

  void take_first_window() {
    std::set<int> lengths;
    for (const Shape& shape : sampling_.shapes) lengths.insert(timeline_.is_still ? 1 : shape.frames);
    int filled = 0;
    for (; filled < *lengths.rbegin(); ++filled) {
      const AVFrame* frame = checked_frame(ticks_.first + filled);
      if (frame == nullptr) break;
      plan_.opening = digest(plan_.opening + digest_pixels(*frame));
    }
    if (filled == 0 && ticks_.first < ticks_.end) {
      throw Unusable(
          fmt::format("its scene starts at {:.1f} s, but it lasts {:.1f} s; if it is cut already, remove its times",
                      seconds(ticks_.first), seconds(timeline_.length())));
    }
    if (filled < *lengths.begin()) {
      const bool is_scene = ticks_.first > 0 || ticks_.first + filled == ticks_.end;
      throw Unusable(
          fmt::format("{} is too short: at {} fps it gives {} of the {} frames needed; add {} to data.frames",
                      is_scene ? fmt::format("its scene at {:.1f} s", seconds(ticks_.first)) : "it", sampling_.fps,
                      filled, *lengths.begin(), model::whole_frames(std::max(filled, 1))));
    }
    plan_.shape.frames = *std::prev(lengths.upper_bound(filled));
  }

  // Each window opens one of equal parts. The last may fall short, if the file promises more than can be decoded.
  void take_further_windows() {
    const int frames = plan_.shape.frames;
    const int64_t length = (ticks_.end == INT64_MAX ? timeline_.length() : ticks_.end) - ticks_.first;
    const int64_t parts = std::min<int64_t>(sampling_.windows, length / frames);
    for (int64_t part = 1; part < parts; ++part) {
      const int64_t start = ticks_.first + av_rescale_rnd(length, part, parts, AV_ROUND_DOWN);
      int count = 0;
      while (count < frames && checked_frame(start + count) != nullptr) ++count;
      if (count == frames) plan_.starts.push_back(start);
    }
  }

  double seconds(int64_t ticks) const { return static_cast<double>(ticks) / sampling_.fps; }

  const Sampling& sampling_;
  Timeline timeline_;
  Ticks ticks_;
  ClipPlan plan_;
  PictureFitter fitter_;
  Corrections corrections_;
};

}  // namespace

Sampling sampling_of(const v1::Data& data) {
  std::vector<Shape> shapes = shapes_of(data);
  // So that a tie does not go by the order in the job file.
  std::ranges::sort(shapes);
  return {std::move(shapes), data.fps(), data.windows()};
}

ClipPlan plan_clip(const fs::path& path, const Sampling& sampling, const Scene& scene) {
  return Planner(path, sampling, scene).plan();
}

std::array<double, 2> picture_size(const fs::path& path) {
  return or_refuse(path, [&] { return Timeline(path, 1).size; });
}

std::vector<uint8_t> picture_bytes(const fs::path& path, int width, int height) {
  return or_refuse(path, [&] { return ClipReader(path, 1).read({1, width, height}, 0); });
}

Shape shape_of_prompt(const v1::Job& job, const ListedClip& prompt) {
  const std::vector<Shape> shapes = shapes_of(job.data());
  const Shape drawn = shapes[noise_seed(job, prompt, 0) % shapes.size()];
  if (prompt.file.empty()) return drawn;
  const Shape nearest = nearest_size(shapes, picture_size(prompt.file));
  // One that cannot be fitted is refused now, before anything is encoded.
  picture_bytes(prompt.file, nearest.width, nearest.height);
  return {drawn.frames, nearest.width, nearest.height};
}

ClipReader::ClipReader(const fs::path& path, double fps) : timeline_(std::make_unique<Timeline>(path, fps)) {}

ClipReader::~ClipReader() = default;

std::vector<uint8_t> ClipReader::read(const Shape& shape, int64_t start) {
  const int64_t frame_bytes = int64_t{3} * shape.width * shape.height;
  std::vector<uint8_t> rgb(shape.frames * frame_bytes);
  PictureFitter fitter(shape.width, shape.height, timeline_->orientation);
  for (int64_t i = 0; i < shape.frames; ++i) {
    const AVFrame* frame = timeline_->at(start + i);
    if (frame == nullptr) throw Unusable("it ends early");
    fitter.fit(*frame, *timeline_->progressive(), std::span(rgb).subspan(i * frame_bytes, frame_bytes));
  }
  return rgb;
}

}  // namespace sla2::data
