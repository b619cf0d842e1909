#include "worker/engine/data/encoder.h"

#include <ATen/ATen.h>
#include <ATen/Parallel.h>
#include <spdlog/spdlog.h>

#include "base/error.h"
#include "base/text.h"
#include "model/spec/dit_config.h"
#include "worker/engine/data/unusable.h"

namespace sla2::data {
namespace {

at::Tensor to_video(std::vector<uint8_t> rgb, const Shape& shape) {
  const at::Tensor bytes =
      at::from_blob(rgb.data(), {std::ssize(rgb)}, at::kByte).view({-1, shape.height, shape.width, 3});
  return bytes.permute({3, 0, 1, 2}).contiguous().to(at::kFloat).div_(127.5).sub_(1);
}

}  // namespace

at::Tensor read_picture(const std::filesystem::path& file, int64_t width, int64_t height) {
  const Shape shape{1, static_cast<int>(width), static_cast<int>(height)};
  return to_video(picture_bytes(file, shape.width, shape.height), shape);
}

bool CaptionEncoder::encode(const std::string& caption, const std::string& key, const std::string& owner) {
  if (cache_.holds(key)) return false;
  if (!model_) model_.emplace(source_, device_);
  const at::Tensor features = model_->encode(caption);
  if (features.size(0) == model::kTextLength) {
    spdlog::warn("{}: the model sees only the first {} tokens of its caption", owner, model::kTextLength);
  }
  cache_.write(key, {features, caption});
  return true;
}

at::Tensor ClipEncoder::to_latents(std::vector<uint8_t> rgb, const Shape& shape) {
  const std::scoped_lock lock(mutex_);
  at::internal::lazy_init_num_threads();
  if (!model_) model_ = model::load_codec(source_, device_);
  const at::Tensor video = to_video(std::move(rgb), shape);
  at::Tensor latents = picture_ == model::PictureInput::kNone ? model_->encode(video)
                                                              : model_->encode_picture(video, picture_, shape.frames);
  if (!latents.isfinite().all().item<bool>()) {
    throw InputError("the codec of " + source_ + " gives NaN or infinity, so its weights are damaged");
  }
  return latents;
}

int ClipEncoder::encode(const std::filesystem::path& file, const Finding& finding, const std::vector<std::string>& keys,
                        const std::function<void()>& between) {
  std::optional<ClipReader> reader;
  std::string stamp = finding.stamp;
  Shape needed = finding.plan.shape;
  if (picture_ != model::PictureInput::kNone) needed.frames = 1;
  int count = 0;
  try {
    for (size_t i = 0; i < keys.size(); ++i) {
      between();
      if (cache_.holds(keys[i])) continue;
      if (!reader) reader.emplace(file, fps_);
      std::vector<uint8_t> rgb = reader->read(needed, finding.plan.starts[i]);
      // New pixels under the old contents' key would mislead every job that shares the cache.
      if (const std::string now = stamp_of_clip(file); now != std::exchange(stamp, now)) {
        if (digest_clip(file) != finding.digest) throw Unusable("its contents have changed");
      }
      cache_.write(keys[i], {to_latents(std::move(rgb), finding.plan.shape)});
      ++count;
    }
  } catch (const Unusable& reason) {
    throw std::runtime_error(
        fmt::format("{} was usable when it was checked, but now {}", printable(file.string()), reason.what()));
  }
  return count;
}

}  // namespace sla2::data
