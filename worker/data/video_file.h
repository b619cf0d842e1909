#pragma once

extern "C" {
#include <libavcodec/avcodec.h>
#include <libavformat/avformat.h>
}

#include <filesystem>
#include <memory>

namespace sla2::data {

template <typename Object, void (*Free)(Object**)>
struct AvDeleter {
  void operator()(Object* object) const { Free(&object); }
};

/// Owns one of FFmpeg's objects.
template <typename Object, void (*Free)(Object**)>
using AvPointer = std::unique_ptr<Object, AvDeleter<Object, Free>>;

using Frame = AvPointer<AVFrame, av_frame_free>;

/// The decoded frames of a file's video stream, one at a time. Throws Unusable for whatever is wrong with the file.
class VideoFile {
 public:
  explicit VideoFile(const std::filesystem::path& path);

  /// The next frame to be shown, or null after the last. It always has a pts and a pixel aspect ratio.
  Frame next();

  /// When the last frame given so far stops being shown.
  int64_t end_pts() const { return end_pts_; }
  /// The unit of a pts, in seconds.
  AVRational time_base() const { return stream_->time_base; }
  /// How the picture is to be turned for display, in the layout of libavutil/display.h. May be null.
  const int32_t* display_matrix() const;

 private:
  void open_container(const std::filesystem::path& path);
  void open_decoder();
  void feed_decoder();
  void stamp(AVFrame& frame);

  AvPointer<AVFormatContext, avformat_close_input> container_;
  AvPointer<AVCodecContext, avcodec_free_context> decoder_;
  AvPointer<AVPacket, av_packet_free> packet_{av_packet_alloc()};
  AVStream* stream_ = nullptr;
  int64_t frames_ = 0;
  int64_t end_pts_ = 0;
};

}  // namespace sla2::data
