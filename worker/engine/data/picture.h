#pragma once

extern "C" {
#include <libswscale/swscale.h>
}

#include <array>
#include <cstdint>
#include <memory>
#include <span>
#include <string>

#include "worker/engine/data/footage.h"

namespace sla2::data {

/// How a stored picture is turned for display: transposed first, then mirrored.
struct Orientation {
  bool transpose = false;
  bool mirror_x = false;
  bool mirror_y = false;
};

/// The nearest quarter turn, and mirroring, by a frame's Exif data or else its display matrix, if any.
Orientation orientation_of(const AVFrame& frame);

/// A frame's width and height as it is displayed, in square pixels.
std::array<double, 2> displayed_size(const AVFrame& frame, const Orientation& orientation);

/// Converts frames with libswscale, by their own matrix and range.
class Scaler {
 public:
  /// Throws Unusable if the frame cannot be converted. A stream may change its size or format midway.
  void prepare(const AVFrame& frame, int width, int height, AVPixelFormat format);
  /// The result lasts until the next call.
  AVFrame& convert(const AVFrame& frame, int width, int height, AVPixelFormat format);

 private:
  /// What the context was made for.
  std::array<int, 8> task_{};
  std::unique_ptr<SwsContext, decltype(&sws_freeContext)> context_{nullptr, sws_freeContext};
  Frame result_;
};

/// Brings frames to one size: upright, in SDR, scaled to cover it and cropped at the centre. What is transparent is
/// white.
class PictureFitter {
 public:
  PictureFitter(int width, int height, const Orientation& orientation)
      : width_(width), height_(height), orientation_(orientation) {}

  /// Throws Unusable if the frame cannot be converted. Returns what that takes.
  Corrections check(const AVFrame& frame);
  /// Fills [height, width, 3] bytes with full-range RGB. `frame` is `stored`, or what a filter has made of it.
  void fit(const AVFrame& stored, const AVFrame& frame, std::span<uint8_t> rgb);

 private:
  /// Of the frame once it is scaled, but neither turned nor cropped.
  std::array<int, 2> scaled_size(const AVFrame& frame) const;
  bool is_transparent(const AVFrame& frame);
  void crop_upright(const AVFrame& scaled, std::span<uint8_t> rgb) const;

  int width_;
  int height_;
  Orientation orientation_;
  Scaler to_rgba_;
  Scaler to_deep_rgb_;
  Scaler to_size_;
};

/// The contents of a PNG file, from [height, width, 3] bytes.
std::string encode_png(std::span<const uint8_t> rgb, int width, int height);

}  // namespace sla2::data
