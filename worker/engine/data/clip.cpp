#include "worker/engine/data/clip.h"

#include <fmt/core.h>

#include <algorithm>
#include <cmath>
#include <optional>
#include <set>
#include <utility>

#include "base/error.h"
#include "base/text.h"
#include "job/clips/input_files.h"
#include "job/clips/prompt_list.h"
#include "worker/engine/data/picture.h"
#include "worker/engine/data/png_exif.h"
#include "worker/engine/data/unusable.h"
#include "worker/engine/data/video_file.h"

namespace sla2::data {

namespace fs = std::filesystem;

// The frame that is shown at each tick. As in FFmpeg's fps filter, each frame's time is rounded to a tick, and each
// tick takes the last frame due by then. It holds two frames, however long the clip is.
class Timeline {
 public:
  Timeline(fs::path path, double fps) : path_(std::move(path)), tick_(av_inv_q(av_d2q(fps, 1'000'000))) {
    rewind();
    orientation = orientation_of(*shown_, video_->display_matrix());
    if (const int tag = png_orientation(path_); tag > 1) orientation = exif_orientation(std::to_string(tag));
    size = displayed_size(*shown_, orientation);
    is_still = !following_ && (is_picture(path_) || lower_case(path_.extension()) == ".gif");
  }

  // Null past the end.
  const AVFrame* at(int64_t tick) {
    if (tick < last_tick_) rewind();
    last_tick_ = tick;
    if (following_ && tick_of(following_->pts) < tick - ticks_in(kSeekBeyondSeconds, {1, 1})) seek(tick);
    while (following_ && tick_of(following_->pts) <= tick) shown_ = std::exchange(following_, video_->next());
    const bool is_over = !following_ && tick >= tick_of(video_->end_pts()) && tick > tick_of(shown_->pts);
    return is_over ? nullptr : shown_.get();
  }

  // An estimate, in ticks, that takes a pass over the file.
  int64_t length() const { return ticks_in(VideoFile::measure(path_), video_->time_base()); }

  Orientation orientation;
  std::array<double, 2> size{};
  bool is_still = false;

 private:
  static constexpr int64_t kSeekBeyondSeconds = 10;

  int64_t ticks_in(int64_t span, AVRational unit) const { return av_rescale_q(span, unit, tick_); }
  int64_t tick_of(int64_t pts) const { return ticks_in(av_sat_sub64(pts, origin_), video_->time_base()); }

  void rewind() {
    video_.emplace(path_);
    shown_ = video_->next();
    if (!shown_) throw Unusable("none of its frames can be decoded");
    origin_ = shown_->pts;
    following_ = video_->next();
  }

  // Only a short cut. Where it does not land between here and the tick, decoding goes on frame by frame.
  void seek(int64_t tick) {
    if (!may_seek_) return;
    // Indexes go by the order of decoding, which runs a little ahead.
    const int64_t early = av_rescale_q(tick - ticks_in(1, {1, 1}), tick_, video_->time_base());
    try {
      may_seek_ = video_->seek(av_sat_add64(origin_, early));
      if (!may_seek_) return;
      Frame landed = video_->next();
      if (landed && tick_of(landed->pts) <= tick) {
        may_seek_ = landed->pts > shown_->pts;
        shown_ = std::move(landed);
        following_ = video_->next();
        return;
      }
      may_seek_ = false;
    } catch (const Unusable&) {
      may_seek_ = false;
    }
    rewind();
  }

  fs::path path_;
  AVRational tick_;
  std::optional<VideoFile> video_;
  Frame shown_;
  Frame following_;
  int64_t origin_ = 0;
  int64_t last_tick_ = 0;
  bool may_seek_ = true;
};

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

}  // namespace

Sampling sampling_of(const v1::Data& data) {
  std::vector<Shape> shapes = shapes_of(data);
  // So that a tie does not go by the order in the job file.
  std::ranges::sort(shapes);
  return {std::move(shapes), data.fps(), data.windows()};
}

ClipPlan plan_clip(const fs::path& path, const Sampling& sampling) {
  Timeline timeline(path, sampling.fps);
  ClipPlan plan{.shape = nearest_size(sampling.shapes, timeline.size), .starts = {0}};
  std::set<int> lengths;
  for (const Shape& shape : sampling.shapes) lengths.insert(timeline.is_still ? 1 : shape.frames);
  PictureFitter fitter(plan.shape.width, plan.shape.height, timeline.orientation);
  const auto count_frames = [&](int64_t start, int wanted) {
    int count = 0;
    for (; count < wanted; ++count) {
      const AVFrame* frame = timeline.at(start + count);
      if (frame == nullptr) break;
      fitter.check(*frame);
    }
    return count;
  };

  const int filled = count_frames(0, *lengths.rbegin());
  if (filled < *lengths.begin()) {
    throw Unusable(fmt::format("it is too short: at {} fps it gives {} of the {} frames needed; add {} to data.frames",
                               sampling.fps, filled, *lengths.begin(), model::whole_frames(filled)));
  }
  const int frames = plan.shape.frames = *std::prev(lengths.upper_bound(filled));
  if (sampling.windows == 1 || timeline.is_still) return plan;

  // Each window opens one of equal parts. The last may fall short, if the file promises more than can be decoded.
  const int64_t length = timeline.length();
  const int64_t parts = std::min<int64_t>(sampling.windows, length / frames);
  for (int64_t part = 1; part < parts; ++part) {
    const int64_t start = av_rescale_rnd(length, part, parts, AV_ROUND_DOWN);
    if (count_frames(start, frames) == frames) plan.starts.push_back(start);
  }
  return plan;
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
    fitter.fit(*frame, std::span(rgb).subspan(i * frame_bytes, frame_bytes));
  }
  return rgb;
}

}  // namespace sla2::data
