#include "worker/engine/sampling/mp4.h"

#include <ATen/ATen.h>
#include <fmt/core.h>
#include <sys/mman.h>
#include <unistd.h>

#include <algorithm>
#include <array>
#include <memory>
#include <system_error>

#include "base/error.h"
#include "base/files.h"

extern "C" {
#include <libavcodec/avcodec.h>
#include <libavformat/avformat.h>
#include <libavutil/opt.h>
#include <libswscale/swscale.h>
}

namespace sla2::sample {
namespace {

void check(int status) {
  if (status >= 0) return;
  std::array<char, AV_ERROR_MAX_STRING_SIZE> text{};
  av_strerror(status, text.data(), text.size());
  throw std::runtime_error(fmt::format("cannot encode the video: {}", text.data()));
}

struct Release {
  void operator()(AVCodecContext* encoder) const { avcodec_free_context(&encoder); }
  void operator()(AVFrame* frame) const { av_frame_free(&frame); }
  void operator()(AVPacket* packet) const { av_packet_free(&packet); }
  void operator()(SwsContext* converter) const { sws_freeContext(converter); }
  void operator()(AVFormatContext* muxer) const {
    avio_closep(&muxer->pb);
    avformat_free_context(muxer);
  }
};

template <typename T>
using Owned = std::unique_ptr<T, Release>;

template <typename T>
Owned<T> own(T* pointer) {
  if (pointer == nullptr) throw std::bad_alloc();
  return Owned<T>(pointer);
}

// To move the index to the front, the muxer opens its output again by name. This has a name and leaves no litter.
class MemoryFile {
 public:
  MemoryFile() : descriptor_(memfd_create("mp4", MFD_CLOEXEC)) {
    if (descriptor_ < 0) throw std::system_error(errno, std::generic_category(), "cannot encode the video");
  }
  ~MemoryFile() { close(descriptor_); }
  MemoryFile(const MemoryFile&) = delete;
  MemoryFile& operator=(const MemoryFile&) = delete;

  std::string path() const { return fmt::format("/proc/self/fd/{}", descriptor_); }

 private:
  int descriptor_;
};

Owned<AVCodecContext> open_encoder(int width, int height, int fps) {
  const AVCodec* const codec = avcodec_find_encoder_by_name("libx264");
  if (codec == nullptr) throw PermanentError("cannot write an MP4 file: this FFmpeg was built without libx264");
  Owned<AVCodecContext> encoder = own(avcodec_alloc_context3(codec));
  encoder->width = width;
  encoder->height = height;
  encoder->time_base = {1, fps};
  encoder->framerate = {fps, 1};
  encoder->sample_aspect_ratio = {1, 1};
  encoder->pix_fmt = AV_PIX_FMT_YUV420P;
  encoder->color_range = AVCOL_RANGE_MPEG;
  encoder->colorspace = AVCOL_SPC_BT709;
  encoder->color_primaries = AVCOL_PRI_BT709;
  encoder->color_trc = AVCOL_TRC_BT709;
  check(av_opt_set(encoder.get(), "flags", "+global_header", 0));
  // The bytes would depend on the number of threads.
  encoder->thread_count = 1;
  // Otherwise, with AVX-512, they differ from one run to the next at some sizes.
  check(av_opt_set(encoder->priv_data, "x264-params", "cpu-independent=1", 0));
  check(av_opt_set(encoder->priv_data, "crf", "17", 0));
  check(avcodec_open2(encoder.get(), codec, nullptr));
  return encoder;
}

Owned<AVFormatContext> open_muxer(const std::string& path, const AVCodecContext& encoder) {
  AVFormatContext* allocated = nullptr;
  check(avformat_alloc_output_context2(&allocated, nullptr, "mp4", path.c_str()));
  Owned<AVFormatContext> muxer = own(allocated);
  AVStream* const stream = avformat_new_stream(muxer.get(), nullptr);
  if (stream == nullptr) throw std::bad_alloc();
  stream->time_base = encoder.time_base;
  stream->avg_frame_rate = encoder.framerate;
  check(avcodec_parameters_from_context(stream->codecpar, &encoder));
  check(av_opt_set(muxer->priv_data, "movflags", "+faststart", 0));
  check(avio_open(&muxer->pb, path.c_str(), AVIO_FLAG_WRITE));
  check(avformat_write_header(muxer.get(), nullptr));
  return muxer;
}

Owned<SwsContext> open_converter(int width, int height) {
  Owned<SwsContext> converter =
      own(sws_getContext(width, height, AV_PIX_FMT_GBRP, width, height, AV_PIX_FMT_YUV420P,
                         SWS_BICUBIC | SWS_ACCURATE_RND | SWS_FULL_CHR_H_INP, nullptr, nullptr, nullptr));
  const int* const matrix = sws_getCoefficients(SWS_CS_ITU709);
  constexpr int kUnchanged = 1U << 16U;
  check(sws_setColorspaceDetails(converter.get(), matrix, /*srcRange=*/1, matrix, /*dstRange=*/0, /*brightness=*/0,
                                 kUnchanged, kUnchanged));
  return converter;
}

Owned<AVFrame> new_frame(int width, int height, AVPixelFormat format) {
  Owned<AVFrame> frame = own(av_frame_alloc());
  frame->width = width;
  frame->height = height;
  frame->format = format;
  check(av_frame_get_buffer(frame.get(), 0));
  return frame;
}

// `picture` is [3, height, width].
Owned<AVFrame> to_frame(const at::Tensor& picture, SwsContext& converter) {
  const auto height = static_cast<int>(picture.size(1));
  const auto width = static_cast<int>(picture.size(2));
  const at::Tensor levels = ((picture + 1) * 127.5).round().clamp(0, 255);
  const Owned<AVFrame> planes = new_frame(width, height, AV_PIX_FMT_GBRP);
  for (int plane = 0; plane < 3; ++plane) {
    at::from_blob(planes->data[plane], {height, width}, {planes->linesize[plane], 1}, at::kByte)
        .copy_(levels[(plane + 1) % 3]);
  }
  Owned<AVFrame> frame = new_frame(width, height, AV_PIX_FMT_YUV420P);
  check(sws_scale(&converter, planes->data, planes->linesize, 0, height, frame->data, frame->linesize));
  return frame;
}

// A null frame ends the stream.
void encode(const AVFrame* frame, AVCodecContext& encoder, AVFormatContext& muxer) {
  check(avcodec_send_frame(&encoder, frame));
  const Owned<AVPacket> packet = own(av_packet_alloc());
  int status = 0;
  while ((status = avcodec_receive_packet(&encoder, packet.get())) >= 0) {
    // Without it, players cut the last frame.
    packet->duration = 1;
    av_packet_rescale_ts(packet.get(), encoder.time_base, muxer.streams[0]->time_base);
    check(av_interleaved_write_frame(&muxer, packet.get()));
  }
  if (status != AVERROR(EAGAIN) && status != AVERROR_EOF) check(status);
}

}  // namespace

void write_mp4(const std::filesystem::path& path, const at::Tensor& video, int fps) {
  TORCH_CHECK_VALUE(video.dim() == 4 && video.numel() > 0 && video.size(0) == 3 && video.size(2) % 2 == 0 &&
                        video.size(3) % 2 == 0 && fps > 0,
                    "write_mp4 needs [3, frames, even height, even width] and a frame rate, but got ", video.sizes(),
                    " at ", fps);
  const auto height = static_cast<int>(video.size(2));
  const auto width = static_cast<int>(video.size(3));
  av_log_set_level(std::min(av_log_get_level(), AV_LOG_WARNING));
  const MemoryFile draft;
  const Owned<AVCodecContext> encoder = open_encoder(width, height, fps);
  const Owned<AVFormatContext> muxer = open_muxer(draft.path(), *encoder);
  const Owned<SwsContext> converter = open_converter(width, height);
  for (int64_t index = 0; index < video.size(1); ++index) {
    const Owned<AVFrame> frame = to_frame(video.select(1, index), *converter);
    frame->pts = index;
    encode(frame.get(), *encoder, *muxer);
  }
  encode(nullptr, *encoder, *muxer);
  check(av_write_trailer(muxer.get()));
  check(avio_closep(&muxer->pb));
  write_file(path, read_file(draft.path()));
}

}  // namespace sla2::sample
