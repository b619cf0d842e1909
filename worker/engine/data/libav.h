#pragma once

extern "C" {
#include <libavcodec/avcodec.h>
#include <libavformat/avformat.h>
#include <libavutil/pixdesc.h>
}

#include <array>
#include <cstdint>
#include <memory>
#include <new>
#include <string>

// FFmpeg's objects, and what its releases from 5.1 on spell differently. scripts/check_ffmpeg.sh compiles against each.
// NOLINTBEGIN(bugprone-signed-bitwise): FFmpeg's flags are ints
namespace sla2::data {

template <typename Object, void (*Free)(Object**)>
struct AvDeleter {
  void operator()(Object* object) const { Free(&object); }
};

/// Owns one of FFmpeg's objects.
template <typename Object, void (*Free)(Object**)>
using AvPointer = std::unique_ptr<Object, AvDeleter<Object, Free>>;

using Frame = AvPointer<AVFrame, av_frame_free>;

/// Takes what an allocation gave.
inline Frame own(AVFrame* frame) {
  if (frame == nullptr) throw std::bad_alloc();
  return Frame(frame);
}

inline Frame new_frame(int width, int height, AVPixelFormat format) {
  Frame frame = own(av_frame_alloc());
  frame->width = width;
  frame->height = height;
  frame->format = format;
  if (av_frame_get_buffer(frame.get(), 0) < 0) throw std::bad_alloc();
  return frame;
}

inline std::string describe_error(int error) {
  std::array<char, AV_ERROR_MAX_STRING_SIZE> text{};
  av_strerror(error, text.data(), text.size());
  return text.data();
}

inline bool has_alpha(const AVFrame& frame) {
  const AVPixFmtDescriptor* description = av_pix_fmt_desc_get(static_cast<AVPixelFormat>(frame.format));
  return description != nullptr && (description->flags & AV_PIX_FMT_FLAG_ALPHA) != 0;
}

enum class Fields { kProgressive, kTopFirst, kBottomFirst };

#if LIBAVUTIL_VERSION_INT >= AV_VERSION_INT(58, 7, 100)

inline int64_t duration_of(const AVFrame& frame) { return frame.duration; }

inline bool is_interlaced(const AVFrame& frame) { return (frame.flags & AV_FRAME_FLAG_INTERLACED) != 0; }

inline void set_fields(AVFrame& frame, Fields fields) {
  frame.flags &= ~(AV_FRAME_FLAG_INTERLACED | AV_FRAME_FLAG_TOP_FIELD_FIRST);
  if (fields != Fields::kProgressive) frame.flags |= AV_FRAME_FLAG_INTERLACED;
  if (fields == Fields::kTopFirst) frame.flags |= AV_FRAME_FLAG_TOP_FIELD_FIRST;
#if LIBAVUTIL_VERSION_MAJOR < 60
  // A filter graph would set the flags again by these.
#pragma GCC diagnostic push
#pragma GCC diagnostic ignored "-Wdeprecated-declarations"
  frame.interlaced_frame = fields == Fields::kProgressive ? 0 : 1;
  frame.top_field_first = fields == Fields::kTopFirst ? 1 : 0;
#pragma GCC diagnostic pop
#endif
}

#else

inline int64_t duration_of(const AVFrame& frame) { return frame.pkt_duration; }

inline bool is_interlaced(const AVFrame& frame) { return frame.interlaced_frame != 0; }

inline void set_fields(AVFrame& frame, Fields fields) {
  frame.interlaced_frame = fields == Fields::kProgressive ? 0 : 1;
  frame.top_field_first = fields == Fields::kTopFirst ? 1 : 0;
}

#endif

/// Null if the stream has none of that type.
inline const uint8_t* side_data_of(const AVStream& stream, AVPacketSideDataType type) {
#if LIBAVCODEC_VERSION_INT >= AV_VERSION_INT(60, 30, 100)
  const AVPacketSideData* found =
      av_packet_side_data_get(stream.codecpar->coded_side_data, stream.codecpar->nb_coded_side_data, type);
  return found == nullptr ? nullptr : found->data;
#else
  return av_stream_get_side_data(&stream, type, nullptr);
#endif
}

}  // namespace sla2::data
// NOLINTEND(bugprone-signed-bitwise)
