#include "worker/engine/data/picture.h"

extern "C" {
#include <libavutil/imgutils.h>
}

#include <fmt/core.h>

#include <algorithm>
#include <cmath>
#include <string_view>
#include <utility>

#include "base/text.h"
#include "worker/engine/data/filters.h"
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

// Opaque frames with an alpha channel keep it, since the rounding in caches of earlier releases is that of RGBA.
AVPixelFormat packed_format(const AVFrame& frame) { return has_alpha(frame) ? AV_PIX_FMT_RGBA : AV_PIX_FMT_RGB24; }

std::span<uint8_t> rgba_row(const AVFrame& frame, ptrdiff_t y) {
  return {frame.data[0] + y * frame.linesize[0], 4 * static_cast<size_t>(frame.width)};
}

// It comes before scaling, which would mix the colours that are hidden into those that show.
void put_on_white(const AVFrame& rgba, bool is_premultiplied) {
  for (int y = 0; y < rgba.height; ++y) {
    const std::span<uint8_t> row = rgba_row(rgba, y);
    for (size_t at = 0; at < row.size(); at += 4) {
      const int alpha = std::exchange(row[at + 3], 255);
      for (uint8_t& level : row.subspan(at, 3)) {
        level = is_premultiplied ? std::min(level + 255 - alpha, 255) : 255 - ((255 - level) * alpha + 127) / 255;
      }
    }
  }
}

// Exif numbers the eight ways from 1.
Orientation exif_orientation(std::string_view tag) {
  const auto is_one_of = [&](std::string_view digits) { return tag.size() == 1 && digits.find(tag) != digits.npos; };
  return {.transpose = is_one_of("5678"), .mirror_x = is_one_of("2367"), .mirror_y = is_one_of("3478")};
}

}  // namespace

Orientation orientation_of(const AVFrame& frame) {
  if (const AVDictionaryEntry* tag = av_dict_get(frame.metadata, kOrientationKey, nullptr, 0)) {
    return exif_orientation(trimmed(tag->value));
  }
  const AVFrameSideData* display = av_frame_get_side_data(&frame, AV_FRAME_DATA_DISPLAYMATRIX);
  if (display == nullptr) return {};
  const auto* matrix = reinterpret_cast<const int32_t*>(display->data);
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

void Scaler::prepare(const AVFrame& frame, int width, int height, AVPixelFormat format) {
  const std::array<int, 8> task{frame.width,       frame.height, frame.format, frame.colorspace,
                                frame.color_range, width,        height,       format};
  if (task == task_) return;
  const auto source = static_cast<AVPixelFormat>(frame.format);
  const bool is_plain_matrix = frame.colorspace != AVCOL_SPC_YCGCO && frame.colorspace < AVCOL_SPC_SMPTE2085;
  if (!is_plain_matrix) {
    const char* name = av_color_space_name(frame.colorspace);
    throw Unusable(fmt::format("its colour matrix is {}, which libswscale lacks; convert it to BT.709",
                               name == nullptr ? "unknown" : name));
  }
  result_ = new_frame(width, height, format);
  context_.reset(sws_getContext(frame.width, frame.height, source, width, height, format, kScalerFlags, nullptr,
                                nullptr, nullptr));
  if (!context_) throw Unusable(fmt::format("FFmpeg cannot scale its {} pictures", av_get_pix_fmt_name(source)));
  set_colours(context_.get(), frame);
  task_ = task;
}

AVFrame& Scaler::convert(const AVFrame& frame, int width, int height, AVPixelFormat format) {
  prepare(frame, width, height, format);
  if (sws_scale(context_.get(), frame.data, frame.linesize, 0, frame.height, result_->data, result_->linesize) < 0) {
    throw Unusable("FFmpeg cannot scale its pictures");
  }
  return *result_;
}

std::array<int, 2> PictureFitter::scaled_size(const AVFrame& frame) const {
  const auto [shown_width, shown_height] = displayed_size(frame, orientation_);
  const double scale = std::max(width_ / shown_width, height_ / shown_height);
  if (std::max(shown_width, shown_height) * scale > kMaxScaledSide) {
    throw Unusable(
        fmt::format("at {:.0f}x{:.0f} it is too narrow to crop to {}x{}", shown_width, shown_height, width_, height_));
  }
  std::array size{static_cast<int>(std::lround(shown_width * scale)),
                  static_cast<int>(std::lround(shown_height * scale))};
  if (orientation_.transpose) std::swap(size[0], size[1]);
  return size;
}

bool PictureFitter::is_transparent(const AVFrame& frame) {
  if (!has_alpha(frame)) return false;
  const AVFrame& rgba = to_rgba_.convert(frame, frame.width, frame.height, AV_PIX_FMT_RGBA);
  for (int y = 0; y < rgba.height; ++y) {
    const std::span<uint8_t> row = rgba_row(rgba, y);
    for (size_t alpha = 3; alpha < row.size(); alpha += 4) {
      if (row[alpha] != 255) return true;
    }
  }
  return false;
}

Corrections PictureFitter::check(const AVFrame& frame) {
  const auto [width, height] = scaled_size(frame);
  to_size_.prepare(frame, width, height, packed_format(frame));
  Corrections corrections;
  if (is_transparent(frame)) corrections.insert("flattened");
  if (is_hdr(frame)) corrections.insert("sdr");
  return corrections;
}

void PictureFitter::fit(const AVFrame& stored, const AVFrame& frame, std::span<uint8_t> rgb) {
  const auto [width, height] = scaled_size(stored);
  const bool needs_white = is_transparent(frame);
  const AVFrame* picture = &frame;
  Frame mapped;
  if (is_hdr(stored)) {
    // Mapping is slow, so where it can it comes after scaling.
    mapped = tone_map(needs_white ? to_deep_rgb_.convert(frame, frame.width, frame.height, AV_PIX_FMT_GBRAP16)
                                  : to_deep_rgb_.convert(frame, width, height, AV_PIX_FMT_GBRP16),
                      stored);
    picture = mapped.get();
  }
  if (needs_white) {
    picture = &to_rgba_.convert(*picture, picture->width, picture->height, AV_PIX_FMT_RGBA);
    put_on_white(*picture, av_dict_get(stored.metadata, kPremultipliedKey, nullptr, 0) != nullptr);
  }
  crop_upright(to_size_.convert(*picture, width, height, packed_format(*picture)), rgb);
}

void PictureFitter::crop_upright(const AVFrame& scaled, std::span<uint8_t> rgb) const {
  // The upright picture as a view of the scaled one: its size, and the bytes from a pixel to the next along each side.
  std::array<ptrdiff_t, 2> size{scaled.width, scaled.height};
  std::array<ptrdiff_t, 2> step{scaled.format == AV_PIX_FMT_RGB24 ? 3 : 4, scaled.linesize[0]};
  if (orientation_.transpose) {
    std::swap(size[0], size[1]);
    std::swap(step[0], step[1]);
  }
  const uint8_t* corner = scaled.data[0];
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

std::string encode_png(std::span<const uint8_t> rgb, int width, int height) {
  const AVCodec* codec = avcodec_find_encoder(AV_CODEC_ID_PNG);
  if (codec == nullptr) throw std::runtime_error("this FFmpeg cannot write PNG files");
  const AvPointer<AVCodecContext, avcodec_free_context> encoder(avcodec_alloc_context3(codec));
  const AvPointer<AVPacket, av_packet_free> packet(av_packet_alloc());
  if (!encoder || !packet) throw std::bad_alloc();
  const Frame frame = new_frame(width, height, AV_PIX_FMT_RGB24);
  encoder->width = width;
  encoder->height = height;
  encoder->pix_fmt = AV_PIX_FMT_RGB24;
  encoder->time_base = {1, 1};
  av_image_copy_plane(frame->data[0], frame->linesize[0], rgb.data(), 3 * width, 3 * width, height);
  if (avcodec_open2(encoder.get(), codec, nullptr) < 0 || avcodec_send_frame(encoder.get(), frame.get()) < 0 ||
      avcodec_receive_packet(encoder.get(), packet.get()) < 0) {
    throw std::runtime_error("FFmpeg failed to encode a PNG file");
  }
  return {packet->data, packet->data + packet->size};
}

}  // namespace sla2::data
