#include "worker/engine/data/picture.h"

extern "C" {
#include <libavutil/imgutils.h>
#include <libavutil/pixdesc.h>
}

#include <fmt/core.h>

#include <algorithm>
#include <cmath>
#include <string_view>
#include <utility>

#include "base/text.h"
#include "worker/engine/data/unusable.h"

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

bool has_alpha(AVPixelFormat format) {
  const AVPixFmtDescriptor* description = av_pix_fmt_desc_get(format);
  // NOLINTNEXTLINE(bugprone-signed-bitwise): FFmpeg's flags are ints
  return description != nullptr && (description->flags & AV_PIX_FMT_FLAG_ALPHA) != 0;
}

}  // namespace

Orientation exif_orientation(std::string_view tag) {
  const auto is_one_of = [&](std::string_view digits) { return tag.size() == 1 && digits.find(tag) != digits.npos; };
  return {.transpose = is_one_of("5678"), .mirror_x = is_one_of("2367"), .mirror_y = is_one_of("3478")};
}

Orientation orientation_of(const AVFrame& frame, const int32_t* stream_matrix) {
  if (const AVDictionaryEntry* tag = av_dict_get(frame.metadata, "Orientation", nullptr, 0)) {
    return exif_orientation(trimmed(tag->value));
  }
  const AVFrameSideData* own = av_frame_get_side_data(&frame, AV_FRAME_DATA_DISPLAYMATRIX);
  const int32_t* matrix = own == nullptr ? stream_matrix : reinterpret_cast<const int32_t*>(own->data);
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
  const auto format = static_cast<AVPixelFormat>(frame.format);
  const AVPixelFormat scaled_format = has_alpha(format) ? AV_PIX_FMT_RGBA : AV_PIX_FMT_RGB24;
  scaled_->format = scaled_format;
  scaled_->width = static_cast<int>(std::lround(shown_width * scale));
  scaled_->height = static_cast<int>(std::lround(shown_height * scale));
  if (orientation_.transpose) std::swap(scaled_->width, scaled_->height);
  if (av_frame_get_buffer(scaled_.get(), 0) < 0) throw std::bad_alloc();

  scaler_.reset(sws_getContext(frame.width, frame.height, format, scaled_->width, scaled_->height, scaled_format,
                               kScalerFlags, nullptr, nullptr, nullptr));
  if (!scaler_) throw Unusable(fmt::format("FFmpeg cannot scale its {} pictures", av_get_pix_fmt_name(format)));
  set_colours(scaler_.get(), frame);
}

void PictureFitter::check(const AVFrame& frame) {
  const std::array<int, 7> source{frame.width,
                                  frame.height,
                                  frame.format,
                                  frame.colorspace,
                                  frame.color_range,
                                  frame.sample_aspect_ratio.num,
                                  frame.sample_aspect_ratio.den};
  if (source != source_) configure(frame);
  source_ = source;
}

void PictureFitter::fit(const AVFrame& frame, std::span<uint8_t> rgb) {
  check(frame);
  if (sws_scale(scaler_.get(), frame.data, frame.linesize, 0, frame.height, scaled_->data, scaled_->linesize) < 0) {
    throw Unusable("FFmpeg cannot scale its pictures");
  }

  // The upright picture as a view of the scaled one: its size, and the bytes from a pixel to the next along each side.
  std::array<ptrdiff_t, 2> size{scaled_->width, scaled_->height};
  const bool is_opaque = scaled_->format == AV_PIX_FMT_RGB24;
  std::array<ptrdiff_t, 2> step{is_opaque ? 3 : 4, scaled_->linesize[0]};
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
    for (ptrdiff_t x = 0; x < width_; ++x) {
      const uint8_t* pixel = corner + y * step[1] + x * step[0];
      const auto on_white = [&](int level) { return 255 - ((255 - level) * pixel[3] + 127) / 255; };
      out = is_opaque ? std::copy_n(pixel, 3, out) : std::transform(pixel, pixel + 3, out, on_white);
    }
  }
}

std::string encode_png(std::span<const uint8_t> rgb, int width, int height) {
  const AVCodec* codec = avcodec_find_encoder(AV_CODEC_ID_PNG);
  if (codec == nullptr) throw std::runtime_error("this FFmpeg cannot write PNG files");
  const AvPointer<AVCodecContext, avcodec_free_context> encoder(avcodec_alloc_context3(codec));
  const AvPointer<AVPacket, av_packet_free> packet(av_packet_alloc());
  const Frame frame(av_frame_alloc());
  if (!encoder || !packet || !frame) throw std::bad_alloc();
  frame->width = encoder->width = width;
  frame->height = encoder->height = height;
  frame->format = encoder->pix_fmt = AV_PIX_FMT_RGB24;
  encoder->time_base = {1, 1};
  if (av_frame_get_buffer(frame.get(), 0) < 0) throw std::bad_alloc();
  av_image_copy_plane(frame->data[0], frame->linesize[0], rgb.data(), 3 * width, 3 * width, height);
  if (avcodec_open2(encoder.get(), codec, nullptr) < 0 || avcodec_send_frame(encoder.get(), frame.get()) < 0 ||
      avcodec_receive_packet(encoder.get(), packet.get()) < 0) {
    throw std::runtime_error("FFmpeg failed to encode a PNG file");
  }
  return {packet->data, packet->data + packet->size};
}

}  // namespace sla2::data
