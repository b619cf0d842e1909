#include "worker/engine/data/video_file.h"

extern "C" {
#include <libavutil/dovi_meta.h>
}

#include <fmt/core.h>

#include <algorithm>
#include <bit>
#include <cstring>
#include <fstream>
#include <mutex>
#include <optional>
#include <span>
#include <string>
#include <string_view>
#include <utility>
#include <vector>

#include "base/activity.h"
#include "base/text.h"
#include "job/clips/input_files.h"
#include "worker/engine/data/unusable.h"

namespace sla2::data {
namespace {

namespace fs = std::filesystem;

// FFmpeg goes by a file's contents, not its name. Playlists, which would have it open other files, are not listed.
constexpr const char* kContainers =
    "asf,avi,flv,gif,h264,hevc,m4v,matroska,mov,mpeg,mpegts,mpegvideo,mxf,ogg,yuv4mpegpipe,"
    "apng,bmp_pipe,image2,jpeg_pipe,mjpeg,pbm_pipe,pgm_pipe,png_pipe,ppm_pipe,tiff_pipe,webp_pipe";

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
  // FFmpeg reads no HEIF picture, or only its first tile.
  if (const std::string ending = lower_case(path.extension()); ending.starts_with(".hei") && head.find("ftyp") == 4) {
    throw Unusable("it is a HEIF picture, which cannot be decoded; convert it to JPEG or PNG");
  }
  if (head.find("WEBPVP8X") == 8 && head.find("ANIM") != std::string::npos) {
    throw Unusable("it is an animated WebP, which cannot be decoded; convert it to MP4");
  }
  require_whole(size, declared_size(head));
}

}  // namespace

VideoFile::VideoFile(fs::path path) : path_(std::move(path)) {
  // FFmpeg's own lines name no file, and each fault is reported with one.
  static std::once_flag silenced;
  std::call_once(silenced, av_log_set_level, AV_LOG_QUIET);

  std::error_code error;
  // Opening a pipe would wait for ever.
  if (fs::is_other(path_, error)) throw Unusable("it is not an ordinary file");
  const uint64_t size = fs::file_size(path_, error);
  if (error) throw Unusable("it cannot be read: " + error.message());
  if (size == 0) throw Unusable("it is empty");
  check_head(path_, size);
  still_tags_ = read_still_tags(path_);
  // FFmpeg gives a black picture, and no error.
  if (still_tags_.holds_jpeg)
    throw Unusable("it is a TIFF with JPEG inside, which cannot be decoded; convert it to PNG");
  open_container();
  if (still_tags_.is_full_range_ycbcr) tags_.range = AVCOL_RANGE_JPEG;
  if (const AVIndexEntry* last = avformat_index_get_entry(stream_, avformat_index_get_entries_count(stream_) - 1)) {
    require_whole(size, std::max<int64_t>(last->pos, 0) + last->size);
  }
  open_decoder();
}

void VideoFile::open_container() {
  AVDictionary* options = nullptr;
  av_dict_set(&options, "protocol_whitelist", "file", 0);
  av_dict_set(&options, "format_whitelist", kContainers, 0);
  // Otherwise a picture named 100%d.png is taken for a numbered series.
  av_dict_set(&options, "pattern_type", "none", 0);
  AVFormatContext* container = nullptr;
  int status = avformat_open_input(&container, ("file:" + path_.string()).c_str(), nullptr, &options);
  av_dict_free(&options);
  container_.reset(container);
  std::vector<ContainerTags> tags;
  if (status >= 0) {
    for (const AVStream* stream : std::span(container->streams, container->nb_streams)) {
      const AVCodecParameters& said = *stream->codecpar;
      tags.push_back({said.color_space, said.color_range, said.color_trc, said.color_primaries, said.field_order});
    }
    status = avformat_find_stream_info(container, nullptr);
  }
  if (status < 0) throw Unusable("it is cut short, damaged or not a video (" + describe_error(status) + ")");

  const int best = av_find_best_stream(container, AVMEDIA_TYPE_VIDEO, -1, -1, nullptr, 0);
  // The cover of an audio file is a video stream too.
  // NOLINTNEXTLINE(bugprone-signed-bitwise): FFmpeg's flags are ints
  if (best < 0 || (container->streams[best]->disposition & AV_DISPOSITION_ATTACHED_PIC) != 0) {
    throw Unusable("it has no video stream");
  }
  stream_ = container->streams[best];
  if (best < std::ssize(tags)) tags_ = tags[best];
  for (AVStream* stream : std::span(container->streams, container->nb_streams)) {
    if (stream != stream_) stream->discard = AVDISCARD_ALL;
  }
  // What follows a photo in its file, such as a depth map, is no second frame.
  const std::string_view format = container->iformat->name;
  is_one_picture_ = format == "image2" || format == "mjpeg" || format.ends_with("_pipe");
  if (is_one_picture_ && !is_picture(path_)) throw Unusable("it is a picture, not a video");
  // FFmpeg forgets the size of a picture of over 2^28 pixels.
  if (is_one_picture_ && stream_->codecpar->width == 0) {
    throw Unusable(fmt::format("it is damaged, or far over {} pixels a side", kMaxSide));
  }
}

const AVCodec& VideoFile::choose_codec() {
  const AVCodecID id = stream_->codecpar->codec_id;
  const AVDictionaryEntry* alpha = av_dict_get(stream_->metadata, "alpha_mode", nullptr, 0);
  // WebM keeps transparency in a second stream, which FFmpeg's own decoders pass over.
  if (alpha != nullptr && std::string_view(alpha->value) == "1" && (id == AV_CODEC_ID_VP8 || id == AV_CODEC_ID_VP9)) {
    const AVCodec* libvpx = avcodec_find_decoder_by_name(id == AV_CODEC_ID_VP8 ? "libvpx" : "libvpx-vp9");
    if (libvpx == nullptr) throw Unusable("its transparency needs an FFmpeg that was built with libvpx");
    corrections.insert("alpha");
    return *libvpx;
  }
  const AVCodec* codec = avcodec_find_decoder(id);
  if (codec == nullptr) throw Unusable(fmt::format("FFmpeg has no decoder for {}", avcodec_get_name(id)));
  return *codec;
}

void VideoFile::open_decoder() {
  const AVCodecParameters& parameters = *stream_->codecpar;
  if (std::max(parameters.width, parameters.height) > kMaxSide) {
    throw Unusable(
        fmt::format("it is {}x{}; the most is {} pixels a side", parameters.width, parameters.height, kMaxSide));
  }
  const AVCodec* codec = &choose_codec();
  decoder_.reset(avcodec_alloc_context3(codec));
  if (!decoder_ || !packet_) throw std::bad_alloc();
  int status = avcodec_parameters_to_context(decoder_.get(), &parameters);
  decoder_->pkt_timebase = stream_->time_base;
  decoder_->max_pixels = int64_t{kMaxSide} * kMaxSide;
  decoder_->flags |= AV_CODEC_FLAG_BITEXACT;  // NOLINT(bugprone-signed-bitwise): FFmpeg's flags are ints
  // The JPEG decoder would otherwise leave what is missing blank, and say nothing.
  if (is_one_picture_ && codec->id == AV_CODEC_ID_MJPEG) {
    decoder_->err_recognition = AV_EF_EXPLODE;  // NOLINT(bugprone-signed-bitwise): FFmpeg's flags are ints
  }
  if (status >= 0) status = avcodec_open2(decoder_.get(), codec, nullptr);
  if (status < 0) throw Unusable("its video cannot be decoded (" + describe_error(status) + ")");
}

// False at the end of the file.
bool VideoFile::read_packet() {
  int status = 0;
  do {
    note_work();
    av_packet_unref(packet_.get());
    status = av_read_frame(container_.get(), packet_.get());
    // Theora repeats a frame with an empty packet, which the decoder would take for the end.
  } while (status >= 0 && (packet_->stream_index != stream_->index || packet_->size == 0));
  if (status < 0 && status != AVERROR_EOF)
    throw Unusable("it cannot be read to its end (" + describe_error(status) + ")");
  return status >= 0;
}

void VideoFile::feed_decoder() {
  const bool has_packet = read_packet();
  const int status = avcodec_send_packet(decoder_.get(), has_packet ? packet_.get() : nullptr);
  // A clip that was cut out of a longer one may open with packets that depend on what was cut off.
  if (status < 0 && (frames_ > 0 || !has_packet || is_one_picture_)) fail_as_damaged();
}

void VideoFile::fail_as_damaged() const {
  if (is_one_picture_) throw Unusable("it is damaged or cut short");
  const int64_t start = stream_->start_time == AV_NOPTS_VALUE ? 0 : stream_->start_time;
  const double seconds = static_cast<double>(av_sat_sub64(end_pts_, start)) * av_q2d(time_base());
  throw Unusable(fmt::format("it is damaged at {:.1f} s", std::max(seconds, 0.0)));
}

int64_t VideoFile::duration_or_usual(int64_t duration) const {
  if (duration > 0) return duration;
  const AVRational rate = av_guess_frame_rate(container_.get(), stream_, nullptr);
  return rate.num > 0 ? std::max<int64_t>(av_rescale_q(1, av_inv_q(rate), time_base()), 1) : 1;
}

void VideoFile::stamp(AVFrame& frame) {
  const bool has_time = frame.best_effort_timestamp != AV_NOPTS_VALUE;
  frame.pts = has_time ? frame.best_effort_timestamp : end_pts_;
  end_pts_ = av_sat_add64(frame.pts, duration_or_usual(duration_of(frame)));
  frame.sample_aspect_ratio = av_guess_sample_aspect_ratio(container_.get(), stream_, &frame);
  // Viewers ignore a picture's dots per inch.
  if (frame.sample_aspect_ratio.num <= 0 || is_one_picture_) frame.sample_aspect_ratio = {1, 1};
}

void VideoFile::add_colour_tags(AVFrame& frame) {
  // VP8 has no tags of its own, and its decoder makes some up.
  const bool is_untagged = decoder_->codec_id == AV_CODEC_ID_VP8;
  const auto fill = [&](auto& own, auto given, auto unspecified) {
    if (given != unspecified && (is_untagged || own == unspecified)) own = given;
  };
  const auto effect = [&] {
    const bool is_bt601 = frame.colorspace == AVCOL_SPC_UNSPECIFIED || frame.colorspace == AVCOL_SPC_RGB ||
                          frame.colorspace == AVCOL_SPC_SMPTE170M;
    return std::pair(is_bt601 ? AVCOL_SPC_BT470BG : frame.colorspace, frame.color_range == AVCOL_RANGE_JPEG);
  };
  const auto before = effect();
  fill(frame.colorspace, tags_.matrix, AVCOL_SPC_UNSPECIFIED);
  if (is_untagged || tags_.range == AVCOL_RANGE_JPEG) fill(frame.color_range, tags_.range, AVCOL_RANGE_UNSPECIFIED);
  fill(frame.color_trc, tags_.curve, AVCOL_TRC_UNSPECIFIED);
  fill(frame.color_primaries, tags_.primaries, AVCOL_PRI_UNSPECIFIED);
  if (effect() != before) corrections.insert("retagged");
}

void VideoFile::add_display_tags(AVFrame& frame) {
  // MPEG-2 marks each frame, and on a DVD film is progressive inside an interlaced stream.
  if (tags_.fields > AV_FIELD_PROGRESSIVE && !is_interlaced(frame) && decoder_->codec_id != AV_CODEC_ID_MPEG2VIDEO) {
    const bool is_top_first = tags_.fields == AV_FIELD_TT || tags_.fields == AV_FIELD_TB;
    set_fields(frame, is_top_first ? Fields::kTopFirst : Fields::kBottomFirst);
  }
  // A PNG file's interlacing is only the order in which it is stored.
  if (is_picture(path_) || decoder_->codec_id == AV_CODEC_ID_PNG) set_fields(frame, Fields::kProgressive);

  const uint8_t* matrix = side_data_of(*stream_, AV_PKT_DATA_DISPLAYMATRIX);
  if (matrix != nullptr && av_frame_get_side_data(&frame, AV_FRAME_DATA_DISPLAYMATRIX) == nullptr) {
    const AVFrameSideData* copy = av_frame_new_side_data(&frame, AV_FRAME_DATA_DISPLAYMATRIX, 9 * sizeof(int32_t));
    if (copy == nullptr) throw std::bad_alloc();
    std::memcpy(copy->data, matrix, copy->size);
  }
  if (still_tags_.orientation > 1) {
    av_dict_set_int(&frame.metadata, kOrientationKey, still_tags_.orientation, 0);
    corrections.insert("upright");
  }
  if (still_tags_.is_premultiplied) av_dict_set(&frame.metadata, kPremultipliedKey, "1", 0);
}

// FFmpeg gives pictures for these, but not the right ones.
void VideoFile::refuse_what_is_not_decoded(const AVFrame& frame) const {
  const auto* dolby =
      reinterpret_cast<const AVDOVIDecoderConfigurationRecord*>(side_data_of(*stream_, AV_PKT_DATA_DOVI_CONF));
  if (dolby != nullptr && dolby->dv_profile == 5) {
    throw Unusable("it is Dolby Vision of profile 5, whose colours FFmpeg cannot map; export it as HLG or SDR");
  }
  if (decoder_->codec_id != AV_CODEC_ID_HEVC || has_alpha(frame)) return;
  // The start of the message that describes an alpha layer.
  const AVCodecParameters& parameters = *stream_->codecpar;
  const std::string_view header(reinterpret_cast<const char*>(parameters.extradata), parameters.extradata_size);
  if (header.find("\x4E\x01\xA5") != std::string_view::npos) {
    throw Unusable("it is HEVC with transparency, which this FFmpeg cannot decode; export it as ProRes 4444");
  }
}

Frame VideoFile::next() {
  if (is_one_picture_ && frames_ > 0) return nullptr;
  Frame frame = own(av_frame_alloc());
  int status = 0;
  while ((status = avcodec_receive_frame(decoder_.get(), frame.get())) == AVERROR(EAGAIN)) feed_decoder();
  if (status == AVERROR_EOF) return nullptr;
  // Decoders paint over what is missing, and only flag it.
  // NOLINTNEXTLINE(bugprone-signed-bitwise): FFmpeg's flags are ints
  if (status < 0 || frame->decode_error_flags != 0 || (frame->flags & AV_FRAME_FLAG_CORRUPT) != 0) fail_as_damaged();
  if (frames_ == 0) refuse_what_is_not_decoded(*frame);
  stamp(*frame);
  add_colour_tags(*frame);
  add_display_tags(*frame);
  ++frames_;
  return frame;
}

bool VideoFile::seek(int64_t pts) {
  const std::string_view format = container_->iformat->name;
  if (!format.starts_with("mov,") && !format.starts_with("matroska,")) return false;
  if (av_seek_frame(container_.get(), stream_->index, pts, AVSEEK_FLAG_BACKWARD) < 0) {
    throw Unusable("its index is damaged");
  }
  avcodec_flush_buffers(decoder_.get());
  frames_ = 0;
  return true;
}

int64_t VideoFile::measure() const {
  VideoFile file(path_);
  std::optional<int64_t> start;
  int64_t end = 0;
  while (file.read_packet()) {
    const AVPacket& packet = *file.packet_;
    // An edit list hides what a cut had to keep. NOLINTNEXTLINE(bugprone-signed-bitwise): FFmpeg's flags are ints
    if ((packet.flags & AV_PKT_FLAG_DISCARD) != 0) continue;
    int64_t time = packet.pts == AV_NOPTS_VALUE ? packet.dts : packet.pts;
    if (time == AV_NOPTS_VALUE) time = end;
    end = std::max(start ? end : time, av_sat_add64(time, file.duration_or_usual(packet.duration)));
    start = std::min(start.value_or(time), time);
  }
  return av_sat_sub64(end, start.value_or(0));
}

double VideoFile::frame_interval() const {
  const AVRational rate = av_guess_frame_rate(container_.get(), stream_, nullptr);
  if (rate.num <= 0) throw Unusable("it has no frame rate by which to count its frames; give its times in seconds");
  return av_q2d(av_inv_q(rate));
}

}  // namespace sla2::data
