#include "worker/engine/data/avif_file.h"

#include <avif/avif.h>
#include <fmt/core.h>

#include <algorithm>
#include <array>
#include <bit>
#include <climits>
#include <fstream>
#include <string>
#include <utility>

#include "worker/engine/data/unusable.h"

namespace sla2::data {
namespace {

namespace fs = std::filesystem;
using Decoder = std::unique_ptr<avifDecoder, decltype(&avifDecoderDestroy)>;

// Exif's number for it. The picture is turned anticlockwise first, and then mirrored.
int orientation_of(const avifImage& image) {
  constexpr std::array<std::array<int, 3>, 4> kByTurnAndMirror{{{1, 4, 2}, {8, 5, 7}, {3, 2, 4}, {6, 7, 5}}};
  const auto has = [&](avifTransformFlags flag) { return (image.transformFlags & flag) != 0; };
  // Its one field is named differently from release to release.
  const size_t mirror = has(AVIF_TRANSFORM_IMIR) ? 1 + std::bit_cast<uint8_t>(image.imir) % 2 : 0;
  return kByTurnAndMirror[has(AVIF_TRANSFORM_IROT) ? image.irot.angle % 4 : 0][mirror];
}

class AvifFile final : public Footage {
 public:
  explicit AvifFile(Decoder decoder) : decoder_(std::move(decoder)) {
    const avifImage& image = *decoder_->image;
    if (std::cmp_greater(std::max(image.width, image.height), kMaxSide)) {
      throw Unusable(fmt::format("it is {}x{}; the most is {} pixels a side", image.width, image.height, kMaxSide));
    }
    corrections.insert("avif");
  }

  Frame next() override {
    const avifResult status = avifDecoderNextImage(decoder_.get());
    if (status == AVIF_RESULT_NO_IMAGES_REMAINING) return nullptr;
    check(status);
    const avifImage& image = *decoder_->image;
    Frame frame = new_frame(static_cast<int>(image.width), static_cast<int>(image.height), AV_PIX_FMT_RGBA);
    avifRGBImage rgb{};
    avifRGBImageSetDefaults(&rgb, &image);
    rgb.depth = 8;
    rgb.pixels = frame->data[0];
    rgb.rowBytes = frame->linesize[0];
    check(avifImageYUVToRGB(&image, &rgb));
    frame->color_primaries = static_cast<AVColorPrimaries>(image.colorPrimaries);
    frame->color_trc = static_cast<AVColorTransferCharacteristic>(image.transferCharacteristics);
    frame->sample_aspect_ratio = {1, 1};
    frame->pts = static_cast<int64_t>(decoder_->imageTiming.ptsInTimescales);
    av_dict_set_int(&frame->metadata, kOrientationKey, orientation_of(image), 0);
    return frame;
  }

  bool seek(int64_t /*pts*/) override { return false; }

  int64_t end_pts() const override {
    const avifImageTiming& timing = decoder_->imageTiming;
    return static_cast<int64_t>(timing.ptsInTimescales + timing.durationInTimescales);
  }
  int64_t measure() const override { return static_cast<int64_t>(decoder_->durationInTimescales); }
  AVRational time_base() const override {
    return {1, static_cast<int>(std::clamp<uint64_t>(decoder_->timescale, 1, INT_MAX))};
  }
  double frame_interval() const override { return decoder_->duration / decoder_->imageCount; }

 private:
  static void check(avifResult status) {
    if (status != AVIF_RESULT_OK)
      throw Unusable(fmt::format("it is damaged or cut short ({})", avifResultToString(status)));
  }

  Decoder decoder_;
};

}  // namespace

std::unique_ptr<Footage> open_if_rich_avif(const fs::path& path) {
  std::error_code absent;
  if (!fs::is_regular_file(path, absent)) return nullptr;
  std::string head(1024, '\0');
  head.resize(std::ifstream(path, std::ios::binary).read(head.data(), std::ssize(head)).gcount());
  if (head.find("ftypavi") != 4) return nullptr;

  Decoder decoder(avifDecoderCreate(), avifDecoderDestroy);
  if (!decoder) throw std::bad_alloc();
  decoder->strictFlags = AVIF_STRICT_DISABLED;
  if (avifDecoderSetIOFile(decoder.get(), path.c_str()) != AVIF_RESULT_OK ||
      avifDecoderParse(decoder.get()) != AVIF_RESULT_OK) {
    return nullptr;
  }
  // libavif does not tell whether there are tiles, but their item is named in the file's head.
  const bool has_tiles = head.find("grid") < head.find("mdat");
  if (decoder->alphaPresent == AVIF_FALSE && orientation_of(*decoder->image) == 1 && !has_tiles) return nullptr;
  return std::make_unique<AvifFile>(std::move(decoder));
}

}  // namespace sla2::data
