#pragma once

#include <c10/core/Device.h>

#include <filesystem>
#include <functional>
#include <memory>
#include <mutex>
#include <optional>
#include <string>
#include <vector>

#include "model/wan/codec.h"
#include "model/wan/text_encoder.h"
#include "worker/engine/data/cache.h"
#include "worker/engine/data/survey.h"

namespace sla2::data {

/// `identity` is the text encoder's.
inline std::string caption_key(const std::string& identity, const std::string& caption) {
  return Cache::key("text", {identity, caption});
}

/// Brings captions into the cache. The model is loaded when something first needs it.
class CaptionEncoder {
 public:
  CaptionEncoder(std::string source, at::Device device, const Cache& cache)
      : source_(std::move(source)), device_(device), cache_(cache) {}

  /// Returns whether the cache lacked it. `owner` names its clip in the log.
  bool encode(const std::string& caption, const std::string& key, const std::string& owner);

 private:
  std::string source_;
  at::Device device_;
  const Cache& cache_;
  std::optional<model::TextEncoder> model_;
};

/// A picture, fitted to that size, as a codec takes it. Throws InputError if it cannot be read.
at::Tensor read_picture(const std::filesystem::path& file, int64_t width, int64_t height);

/// Brings clips into the cache in the same way. Several threads may use it: they decode side by side, and take turns
/// at the model.
class ClipEncoder {
 public:
  /// With `picture`, it encodes each window's first frame, as a model with that input is given it.
  ClipEncoder(std::string source, at::Device device, const Cache& cache, double fps,
              model::PictureInput picture = model::PictureInput::kNone)
      : source_(std::move(source)), device_(device), cache_(cache), fps_(fps), picture_(picture) {}

  at::Device device() const { return device_; }

  /// Encodes the finding's windows, each under its key, and returns how many the cache lacked. `between` is called
  /// before each, and may throw. Throws std::runtime_error if the file is no longer what was found.
  int encode(const std::filesystem::path& file, const Finding& finding, const std::vector<std::string>& keys,
             const std::function<void()>& between);

 private:
  at::Tensor to_latents(std::vector<uint8_t> rgb, const Shape& shape);

  std::string source_;
  at::Device device_;
  const Cache& cache_;
  double fps_;
  model::PictureInput picture_;
  std::mutex mutex_;
  std::unique_ptr<model::Codec> model_;
};

}  // namespace sla2::data
