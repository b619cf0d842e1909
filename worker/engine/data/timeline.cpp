#include "worker/engine/data/timeline.h"

#include <utility>

#include "base/text.h"
#include "job/clips/input_files.h"
#include "worker/engine/data/filters.h"
#include "worker/engine/data/unusable.h"

namespace sla2::data {

Timeline::Timeline(std::filesystem::path path, double fps)
    : path_(std::move(path)), tick_(av_inv_q(av_d2q(fps, 1'000'000))) {
  rewind();
  orientation = orientation_of(*shown_);
  size = displayed_size(*shown_, orientation);
  is_still = !following_ && (is_picture(path_) || lower_case(path_.extension()) == ".gif");
}

const AVFrame* Timeline::at(int64_t tick) {
  constexpr int64_t kSeekBeyondSeconds = 10;
  if (tick < last_tick_) rewind();
  last_tick_ = tick;
  if (following_ && tick_of(following_->pts) < tick - ticks_in(kSeekBeyondSeconds, {1, 1})) seek(tick);
  while (following_ && tick_of(following_->pts) <= tick) {
    previous_ = std::exchange(shown_, std::exchange(following_, footage_->next()));
  }
  if (!following_ && tick >= tick_of(footage_->end_pts()) && tick > tick_of(shown_->pts)) return nullptr;
  corrections_.insert(footage_->corrections.begin(), footage_->corrections.end());
  if (is_interlaced(*shown_)) corrections_.insert("deinterlaced");
  return shown_.get();
}

Frame Timeline::progressive() const {
  if (!is_interlaced(*shown_)) return own(av_frame_clone(shown_.get()));
  return deinterlace(previous_.get(), *shown_, following_.get());
}

void Timeline::start_at(Frame frame) {
  previous_.reset();
  shown_ = std::move(frame);
  following_ = footage_->next();
}

void Timeline::rewind() {
  footage_ = open_footage(path_, tick_);
  Frame first = footage_->next();
  if (!first) throw Unusable("none of its frames can be decoded");
  origin_ = first->pts;
  start_at(std::move(first));
}

// Only a short cut. Where it does not land between here and the tick, decoding goes on frame by frame.
void Timeline::seek(int64_t tick) {
  if (!may_seek_) return;
  // Indexes go by the order of decoding, which runs a little ahead.
  const int64_t early = av_rescale_q(tick - ticks_in(1, {1, 1}), tick_, footage_->time_base());
  try {
    may_seek_ = footage_->seek(av_sat_add64(origin_, early));
    if (!may_seek_) return;
    Frame landed = footage_->next();
    if (landed && tick_of(landed->pts) <= tick) {
      may_seek_ = landed->pts > shown_->pts;
      start_at(std::move(landed));
      return;
    }
    may_seek_ = false;
  } catch (const Unusable&) {
    may_seek_ = false;
  }
  rewind();
}

}  // namespace sla2::data
