#pragma once

extern "C" {
#include <libswscale/swscale.h>
}

#include <array>
#include <cstdint>
#include <memory>
#include <span>
#include <string>
#include <string_view>

#include "worker/engine/data/video_file.h"

namespace sla2::data {

/// How a stored picture is turned for display: transposed first, then mirrored.
struct Orientation {
  bool transpose = false;
  bool mirror_x = false;
  bool mirror_y = false;
};

/// Exif numbers the eight ways from 1.
Orientation exif_orientation(std::string_view tag);
/// The nearest quarter turn, and mirroring, by a frame's Exif data or else its stream's display matrix, if any.
Orientation orientation_of(const AVFrame& frame, const int32_t* stream_matrix);

/// A frame's width and height as it is displayed, in square pixels.
std::array<double, 2> displayed_size(const AVFrame& frame, const Orientation& orientation);

/// Brings frames to one size: upright, scaled to cover it and cropped at the centre. What is transparent is white.
class PictureFitter {
 public:
  PictureFitter(int width, int height, const Orientation& orientation)
      : width_(width), height_(height), orientation_(orientation) {}

  /// Throws Unusable if the frame cannot be converted.
  void check(const AVFrame& frame);
  /// Checks the frame, and fills [height, width, 3] bytes with full-range RGB.
  void fit(const AVFrame& frame, std::span<uint8_t> rgb);

 private:
  void configure(const AVFrame& frame);

  int width_;
  int height_;
  Orientation orientation_;
  /// What the scaler was made for. A stream may change any of it midway.
  std::array<int, 7> source_{};
  std::unique_ptr<SwsContext, decltype(&sws_freeContext)> scaler_{nullptr, sws_freeContext};
  /// Scaled, but neither turned nor cropped.
  Frame scaled_;
};

/// The contents of a PNG file, from [height, width, 3] bytes.
std::string encode_png(std::span<const uint8_t> rgb, int width, int height);

}  // namespace sla2::data
