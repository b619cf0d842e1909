#pragma once

#include <filesystem>

#include "worker/engine/data/footage.h"
#include "worker/engine/data/still_tags.h"

namespace sla2::data {

/// A video or a picture, as FFmpeg decodes it.
class VideoFile final : public Footage {
 public:
  explicit VideoFile(std::filesystem::path path);

  Frame next() override;
  bool seek(int64_t pts) override;
  int64_t end_pts() const override { return end_pts_; }
  int64_t measure() const override;
  AVRational time_base() const override { return stream_->time_base; }
  double frame_interval() const override;

 private:
  /// What the container says, which FFmpeg replaces with what the codec says or leaves unsaid.
  struct ContainerTags {
    AVColorSpace matrix = AVCOL_SPC_UNSPECIFIED;
    AVColorRange range = AVCOL_RANGE_UNSPECIFIED;
    AVColorTransferCharacteristic curve = AVCOL_TRC_UNSPECIFIED;
    AVColorPrimaries primaries = AVCOL_PRI_UNSPECIFIED;
    AVFieldOrder fields = AV_FIELD_UNKNOWN;
  };

  void open_container();
  const AVCodec& choose_codec();
  void open_decoder();
  bool read_packet();
  void feed_decoder();
  int64_t duration_or_usual(int64_t duration) const;
  void stamp(AVFrame& frame);
  void add_colour_tags(AVFrame& frame);
  void add_display_tags(AVFrame& frame);
  void refuse_what_is_not_decoded(const AVFrame& frame) const;
  [[noreturn]] void fail_as_damaged() const;

  std::filesystem::path path_;
  AvPointer<AVFormatContext, avformat_close_input> container_;
  AvPointer<AVCodecContext, avcodec_free_context> decoder_;
  AvPointer<AVPacket, av_packet_free> packet_{av_packet_alloc()};
  AVStream* stream_ = nullptr;
  ContainerTags tags_;
  StillTags still_tags_;
  bool is_one_picture_ = false;
  /// Since the start or the last seek.
  int64_t frames_ = 0;
  int64_t end_pts_ = 0;
};

}  // namespace sla2::data
