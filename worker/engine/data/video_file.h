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

/// The decoded frames of a video or a picture, one at a time. Throws Unusable for whatever is wrong with the file.
class VideoFile {
 public:
  explicit VideoFile(const std::filesystem::path& path);

  /// The next frame to be shown, or null after the last. It always has a pts and a pixel aspect ratio.
  Frame next();

  /// Goes to a key frame near `pts`, most often before it. Returns false, having done nothing, unless the format has
  /// an index and times that can be trusted.
  bool seek(int64_t pts);

  /// How long a file's video lasts by its packets, whatever its header says. Decodes nothing.
  static int64_t measure(const std::filesystem::path& path);

  /// When the last frame given so far stops being shown.
  int64_t end_pts() const { return end_pts_; }
  /// The unit of a pts, in seconds.
  AVRational time_base() const { return stream_->time_base; }
  /// How the stream is to be turned for display, in the layout of libavutil/display.h. May be null.
  const int32_t* display_matrix() const;

 private:
  void open_container(const std::filesystem::path& path);
  void open_decoder();
  bool read_packet();
  void feed_decoder();
  int64_t duration_or_usual(int64_t duration) const;
  void stamp(AVFrame& frame);
  [[noreturn]] void fail_as_damaged() const;

  AvPointer<AVFormatContext, avformat_close_input> container_;
  AvPointer<AVCodecContext, avcodec_free_context> decoder_;
  AvPointer<AVPacket, av_packet_free> packet_{av_packet_alloc()};
  AVStream* stream_ = nullptr;
  bool is_one_picture_ = false;
  /// Since the start or the last seek.
  int64_t frames_ = 0;
  int64_t end_pts_ = 0;
};

}  // namespace sla2::data
