#include "worker/data/video_file.h"

#include <fmt/core.h>

#include <algorithm>
#include <array>
#include <bit>
#include <fstream>
#include <mutex>
#include <string>
#include <string_view>

#include "worker/data/unusable.h"

namespace sla2::data {
namespace {

namespace fs = std::filesystem;

constexpr int kMaxSide = 8192;

// FFmpeg goes by a file's contents, not its name. Playlists, which would have it open other files, are not listed.
constexpr const char* kContainers =
    "asf,avi,flv,gif,h264,hevc,m4v,matroska,mov,mpeg,mpegts,mpegvideo,mxf,ogg,yuv4mpegpipe";

std::string describe(int error) {
  std::array<char, AV_ERROR_MAX_STRING_SIZE> text{};
  av_strerror(error, text.data(), text.size());
  return text.data();
}

// Takes one of Matroska's numbers, whose leading zero bits give its length, off the front. Zero if it is "unknown".
uint64_t take_ebml_number(std::string_view& bytes) {
  const size_t length = bytes.empty() ? 1 : std::countl_zero(static_cast<uint8_t>(bytes.front())) + 1;
  if (length > std::min<size_t>(bytes.size(), 8)) return 0;
  uint64_t number = 0;
  for (const uint8_t byte : bytes.substr(0, length)) number = number << 8U | byte;
  bytes.remove_prefix(length);
  const uint64_t all_ones = (uint64_t{1} << (7 * length)) - 1;
  return (number & all_ones) == all_ones ? 0 : number & all_ones;
}

// The length that a Matroska or AVI file gives itself, or zero. FFmpeg reads a shorter file without an error.
uint64_t declared_size(std::string_view head) {
  if (head.starts_with("RIFF") && head.size() >= 8) {
    uint32_t size = 0;
    for (int i = 7; i >= 4; --i) size = size << 8U | static_cast<uint8_t>(head[i]);
    return size == UINT32_MAX ? 0 : size;
  }
  if (!head.starts_with("\x1A\x45\xDF\xA3")) return 0;
  std::string_view rest = head.substr(4);
  const uint64_t header_size = take_ebml_number(rest);
  rest.remove_prefix(std::min<uint64_t>(header_size, rest.size()));
  if (!rest.starts_with("\x18\x53\x80\x67")) return 0;
  rest.remove_prefix(4);
  return take_ebml_number(rest);
}

void require_whole(uint64_t size, uint64_t expected) {
  if (size < expected) throw Unusable(fmt::format("it is cut short, at {} of at least {} bytes", size, expected));
}

void check_head(const fs::path& path, uint64_t size) {
  std::string head(128, '\0');
  std::ifstream stream(path, std::ios::binary);
  head.resize(stream.read(head.data(), std::ssize(head)).gcount());
  if (head.starts_with("version https://git-lfs")) throw Unusable("it is a Git LFS pointer; run git lfs pull");
  require_whole(size, declared_size(head));
}

}  // namespace

VideoFile::VideoFile(const fs::path& path) {
  // FFmpeg's own lines name no file, and each fault is reported with one.
  static std::once_flag silenced;
  std::call_once(silenced, av_log_set_level, AV_LOG_QUIET);

  std::error_code error;
  const uint64_t size = fs::file_size(path, error);
  if (error) throw Unusable("it cannot be read: " + error.message());
  if (size == 0) throw Unusable("it is empty");
  check_head(path, size);
  open_container(path);
  if (const AVIndexEntry* last = avformat_index_get_entry(stream_, avformat_index_get_entries_count(stream_) - 1)) {
    require_whole(size, std::max<int64_t>(last->pos, 0) + last->size);
  }
  open_decoder();
}

void VideoFile::open_container(const fs::path& path) {
  AVDictionary* options = nullptr;
  av_dict_set(&options, "protocol_whitelist", "file", 0);
  av_dict_set(&options, "format_whitelist", kContainers, 0);
  AVFormatContext* container = nullptr;
  int status = avformat_open_input(&container, ("file:" + path.string()).c_str(), nullptr, &options);
  av_dict_free(&options);
  container_.reset(container);
  if (status >= 0) status = avformat_find_stream_info(container, nullptr);
  if (status < 0) throw Unusable("it is cut short, damaged or not a video (" + describe(status) + ")");

  const int best = av_find_best_stream(container, AVMEDIA_TYPE_VIDEO, -1, -1, nullptr, 0);
  // The cover of an audio file is a video stream too.
  // NOLINTNEXTLINE(bugprone-signed-bitwise): FFmpeg's flags are ints
  if (best < 0 || (container->streams[best]->disposition & AV_DISPOSITION_ATTACHED_PIC) != 0) {
    throw Unusable("it has no video stream");
  }
  stream_ = container->streams[best];
}

void VideoFile::open_decoder() {
  const AVCodecParameters& parameters = *stream_->codecpar;
  if (std::max(parameters.width, parameters.height) > kMaxSide) {
    throw Unusable(
        fmt::format("it is {}x{}; the most is {} pixels a side", parameters.width, parameters.height, kMaxSide));
  }
  const AVCodec* codec = avcodec_find_decoder(parameters.codec_id);
  if (codec == nullptr)
    throw Unusable(fmt::format("FFmpeg has no decoder for {}", avcodec_get_name(parameters.codec_id)));
  decoder_.reset(avcodec_alloc_context3(codec));
  if (!decoder_ || !packet_) throw std::bad_alloc();
  int status = avcodec_parameters_to_context(decoder_.get(), &parameters);
  decoder_->pkt_timebase = stream_->time_base;
  decoder_->max_pixels = int64_t{kMaxSide} * kMaxSide;
  decoder_->flags |= AV_CODEC_FLAG_BITEXACT;  // NOLINT(bugprone-signed-bitwise): FFmpeg's flags are ints
  if (status >= 0) status = avcodec_open2(decoder_.get(), codec, nullptr);
  if (status < 0) throw Unusable("its video cannot be decoded (" + describe(status) + ")");
}

void VideoFile::feed_decoder() {
  int status = 0;
  do {
    av_packet_unref(packet_.get());
    status = av_read_frame(container_.get(), packet_.get());
    // Theora repeats a frame with an empty packet, which the decoder would take for the end.
  } while (status >= 0 && (packet_->stream_index != stream_->index || packet_->size == 0));
  if (status < 0 && status != AVERROR_EOF) throw Unusable("it cannot be read to its end (" + describe(status) + ")");
  status = avcodec_send_packet(decoder_.get(), status == AVERROR_EOF ? nullptr : packet_.get());
  // A clip that was cut out of a longer one may open with packets that depend on what was cut off.
  if (status < 0 && (frames_ > 0 || status == AVERROR_EOF)) {
    throw Unusable(fmt::format("it is damaged after frame {} ({})", frames_, describe(status)));
  }
}

void VideoFile::stamp(AVFrame& frame) {
  const bool has_time = frame.best_effort_timestamp != AV_NOPTS_VALUE;
  frame.pts = has_time ? frame.best_effort_timestamp : end_pts_;
  int64_t duration = frame.pkt_duration;
  if (const AVRational rate = av_guess_frame_rate(container_.get(), stream_, &frame); duration <= 0 && rate.num > 0) {
    duration = av_rescale_q(1, av_inv_q(rate), stream_->time_base);
  }
  end_pts_ = av_sat_add64(frame.pts, std::max<int64_t>(duration, 1));
  frame.sample_aspect_ratio = av_guess_sample_aspect_ratio(container_.get(), stream_, &frame);
  if (frame.sample_aspect_ratio.num <= 0) frame.sample_aspect_ratio = {1, 1};
}

Frame VideoFile::next() {
  Frame frame(av_frame_alloc());
  if (!frame) throw std::bad_alloc();
  int status = 0;
  while ((status = avcodec_receive_frame(decoder_.get(), frame.get())) == AVERROR(EAGAIN)) feed_decoder();
  if (status == AVERROR_EOF) return nullptr;
  // Decoders paint over what is missing, and only flag it.
  // NOLINTNEXTLINE(bugprone-signed-bitwise): FFmpeg's flags are ints
  if (status < 0 || frame->decode_error_flags != 0 || (frame->flags & AV_FRAME_FLAG_CORRUPT) != 0) {
    throw Unusable(fmt::format("it is damaged after frame {}", frames_));
  }
  stamp(*frame);
  ++frames_;
  return frame;
}

const int32_t* VideoFile::display_matrix() const {
  return reinterpret_cast<const int32_t*>(av_stream_get_side_data(stream_, AV_PKT_DATA_DISPLAYMATRIX, nullptr));
}

}  // namespace sla2::data
