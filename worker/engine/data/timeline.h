#pragma once

#include <array>
#include <cstdint>
#include <filesystem>
#include <memory>

#include "worker/engine/data/footage.h"
#include "worker/engine/data/picture.h"

namespace sla2::data {

/// The frame that is shown at each tick. As in FFmpeg's fps filter, each frame's time is rounded to a tick, and each
/// tick takes the last frame due by then. It holds three frames, however long the clip is.
class Timeline {
 public:
  Timeline(std::filesystem::path path, double fps);

  /// As it was decoded. Null past the end.
  const AVFrame* at(int64_t tick);
  /// The one that at() last gave, without interlacing.
  Frame progressive() const;

  /// An estimate, in ticks, that takes a pass over the file.
  int64_t length() const { return ticks_in(footage_->measure(), footage_->time_base()); }
  double frame_interval() const { return footage_->frame_interval(); }
  /// Of the frames that at() has given.
  const Corrections& corrections() const { return corrections_; }

  Orientation orientation;
  std::array<double, 2> size{};
  bool is_still = false;

 private:
  int64_t ticks_in(int64_t span, AVRational unit) const { return av_rescale_q(span, unit, tick_); }
  int64_t tick_of(int64_t pts) const { return ticks_in(av_sat_sub64(pts, origin_), footage_->time_base()); }
  void start_at(Frame frame);
  void rewind();
  void seek(int64_t tick);

  std::filesystem::path path_;
  AVRational tick_;
  std::unique_ptr<Footage> footage_;
  Frame previous_;
  Frame shown_;
  Frame following_;
  int64_t origin_ = 0;
  int64_t last_tick_ = 0;
  bool may_seek_ = true;
  Corrections corrections_;
};

}  // namespace sla2::data
