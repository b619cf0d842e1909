#include "worker/data/picture.h"

extern "C" {
#include <libavutil/pixdesc.h>
}

#include <fmt/core.h>

#include <algorithm>
#include <cmath>
#include <utility>

#include "worker/data/unusable.h"

namespace sla2::data {
namespace {

constexpr double kMaxScaledSide = 16384;

// The default rounding darkens a picture by about 2 levels. Exact results make a cache the same on any processor.
// Without full chroma on input, the last column of an RGB picture of odd width is mixed with what lies beyond it.
constexpr int kScalerFlags = SWS_BICUBIC | SWS_ACCURATE_RND | SWS_FULL_CHR_H_INT | SWS_FULL_CHR_H_INP | SWS_BITEXACT;

// libswscale reads neither the matrix nor the range from the frame. Untagged clips are BT.601, as for ffmpeg.
void set_colours(SwsContext* scaler, const AVFrame& frame) {
  int* from_matrix = nullptr;
  int* to_matrix = nullptr;
  int from_full = 0;
  int to_full = 0;
  int brightness = 0;
  int contrast = 0;
  int saturation = 0;
  sws_getColorspaceDetails(scaler, &from_matrix, &from_full, &to_matrix, &to_full, &brightness, &contrast, &saturation);
  if (frame.color_range != AVCOL_RANGE_UNSPECIFIED) from_full = frame.color_range == AVCOL_RANGE_JPEG ? 1 : 0;
  const int* matrix = sws_getCoefficients(frame.colorspace == AVCOL_SPC_RGB ? SWS_CS_DEFAULT : int{frame.colorspace});
  sws_setColorspaceDetails(scaler, matrix, from_full, matrix, to_full, brightness, contrast, saturation);
}

}  // namespace

Orientation orientation_of(const int32_t* matrix) {
  if (matrix == nullptr) return {};
  // The stored point (x, y) is shown at (a x + c y, b x + d y).
  const int64_t a = matrix[0];
  const int64_t b = matrix[1];
  const int64_t c = matrix[3];
  const int64_t d = matrix[4];
  if (std::abs(a) >= std::abs(b)) return {.mirror_x = a < 0, .mirror_y = d < 0};
  return {.transpose = true, .mirror_x = c < 0, .mirror_y = b < 0};
}

std::array<double, 2> displayed_size(const AVFrame& frame, const Orientation& orientation) {
  std::array<double, 2> size{frame.width * av_q2d(frame.sample_aspect_ratio), static_cast<double>(frame.height)};
  if (orientation.transpose) std::swap(size[0], size[1]);
  return size;
}

void PictureFitter::configure(const AVFrame& frame) {
  if (frame.color_trc == AVCOL_TRC_SMPTE2084) throw Unusable("it is HDR, and would look washed out; convert it to SDR");
  const auto [shown_width, shown_height] = displayed_size(frame, orientation_);
  const double scale = std::max(width_ / shown_width, height_ / shown_height);
  if (std::max(shown_width, shown_height) * scale > kMaxScaledSide) {
    throw Unusable(
        fmt::format("at {:.0f}x{:.0f} it is too narrow to crop to {}x{}", shown_width, shown_height, width_, height_));
  }
  scaled_.reset(av_frame_alloc());
  if (!scaled_) throw std::bad_alloc();
  scaled_->format = AV_PIX_FMT_RGB24;
  scaled_->width = static_cast<int>(std::lround(shown_width * scale));
  scaled_->height = static_cast<int>(std::lround(shown_height * scale));
  if (orientation_.transpose) std::swap(scaled_->width, scaled_->height);
  if (av_frame_get_buffer(scaled_.get(), 0) < 0) throw std::bad_alloc();

  const auto format = static_cast<AVPixelFormat>(frame.format);
  scaler_.reset(sws_getContext(frame.width, frame.height, format, scaled_->width, scaled_->height, AV_PIX_FMT_RGB24,
                               kScalerFlags, nullptr, nullptr, nullptr));
  if (!scaler_) throw Unusable(fmt::format("FFmpeg cannot scale its {} pictures", av_get_pix_fmt_name(format)));
  set_colours(scaler_.get(), frame);
}

void PictureFitter::fit(const AVFrame& frame, std::span<uint8_t> rgb) {
  const std::array<int, 7> source{frame.width,
                                  frame.height,
                                  frame.format,
                                  frame.colorspace,
                                  frame.color_range,
                                  frame.sample_aspect_ratio.num,
                                  frame.sample_aspect_ratio.den};
  if (source != source_) configure(frame);
  source_ = source;
  if (sws_scale(scaler_.get(), frame.data, frame.linesize, 0, frame.height, scaled_->data, scaled_->linesize) < 0) {
    throw Unusable("FFmpeg cannot scale its pictures");
  }

  // The upright picture as a view of the scaled one: its size, and the bytes from a pixel to the next along each side.
  std::array<ptrdiff_t, 2> size{scaled_->width, scaled_->height};
  std::array<ptrdiff_t, 2> step{3, scaled_->linesize[0]};
  if (orientation_.transpose) {
    std::swap(size[0], size[1]);
    std::swap(step[0], step[1]);
  }
  const uint8_t* corner = scaled_->data[0];
  const std::array<bool, 2> mirror{orientation_.mirror_x, orientation_.mirror_y};
  const std::array<ptrdiff_t, 2> crop{width_, height_};
  for (const int side : {0, 1}) {
    if (mirror[side]) {
      corner += (size[side] - 1) * step[side];
      step[side] = -step[side];
    }
    corner += (size[side] - crop[side]) / 2 * step[side];
  }
  uint8_t* out = rgb.data();
  for (ptrdiff_t y = 0; y < height_; ++y) {
    for (ptrdiff_t x = 0; x < width_; ++x) out = std::copy_n(corner + y * step[1] + x * step[0], 3, out);
  }
}

}  // namespace sla2::data
