#include "worker/data/clip.h"

#include <fmt/core.h>

#include <algorithm>
#include <cmath>
#include <set>
#include <utility>

#include "worker/data/picture.h"
#include "worker/data/unusable.h"
#include "worker/data/video_file.h"

namespace sla2::data {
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

}  // namespace

Clip read_clip(const std::filesystem::path& path, const std::vector<Shape>& shapes, double fps) {
  VideoFile video(path);
  Frame shown = video.next();
  if (!shown) throw Unusable("none of its frames can be decoded");
  const Orientation orientation = orientation_of(video.display_matrix());
  Clip clip{.shape = nearest_size(shapes, displayed_size(*shown, orientation))};
  std::set<int64_t> lengths;
  for (const Shape& shape : shapes) {
    if (shape.width == clip.shape.width && shape.height == clip.shape.height) lengths.insert(shape.frames);
  }

  // As in FFmpeg's fps filter: each frame's time is rounded to a tick, and each tick takes the last frame due by then.
  const int64_t start = shown->pts;
  const AVRational tick = av_inv_q(av_d2q(fps, 1'000'000));
  const auto tick_of = [&](int64_t pts) { return av_rescale_q(av_sat_sub64(pts, start), video.time_base(), tick); };
  const int64_t wanted = *lengths.rbegin();
  const int64_t frame_bytes = int64_t{3} * clip.shape.width * clip.shape.height;
  PictureFitter fitter(clip.shape.width, clip.shape.height, orientation);
  clip.rgb.reserve(wanted * frame_bytes);
  int64_t filled = 0;
  while (shown && filled < wanted) {
    Frame following = video.next();
    const int64_t until =
        following ? tick_of(following->pts) : std::max(tick_of(video.end_pts()), av_sat_add64(tick_of(shown->pts), 1));
    for (; filled < std::min(until, wanted); ++filled) {
      clip.rgb.resize((filled + 1) * frame_bytes);
      fitter.fit(*shown, std::span(clip.rgb).last(frame_bytes));
    }
    shown = std::move(following);
  }

  if (filled < *lengths.begin()) {
    throw Unusable(
        fmt::format("it is too short: at {} fps it gives {} of the {} frames needed", fps, filled, *lengths.begin()));
  }
  clip.shape.frames = static_cast<int>(*std::prev(lengths.upper_bound(filled)));
  clip.rgb.resize(clip.shape.frames * frame_bytes);
  return clip;
}

}  // namespace sla2::data
