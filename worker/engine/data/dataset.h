#pragma once

#include <ATen/core/Tensor.h>

#include <cstdint>
#include <filesystem>
#include <memory>
#include <string>

#include "model/spec/grid.h"
#include "worker/engine/data/manifest.h"

namespace sla2::data {

/// One window of a clip, with one of its captions.
struct Sample {
  /// The clip's path from the data folder, and the window's time unless it is the clip's opening.
  std::string name;
  /// [channels, frames, rows, columns] in float32.
  at::Tensor latents;
  /// [caption tokens, text width] in float32, without padding.
  at::Tensor text;
  std::string caption;
  /// As model::Codec::encode_picture() gives it, or undefined.
  at::Tensor picture;
};

/// The prepared samples. They are read from the cache when asked for, from any thread, and none is kept in memory.
/// Copies are cheap.
class Dataset {
 public:
  /// `cache` is the job's data.cache.
  Dataset(Manifest manifest, std::filesystem::path cache);

  int64_t training_size() const { return std::ssize(manifest_->training); }
  int64_t held_out_size() const { return std::ssize(manifest_->held_out); }
  Sample training(int64_t index) const { return read(manifest_->training.at(index)); }
  Sample held_out(int64_t index) const { return read(manifest_->held_out.at(index)); }
  /// The same without latents, which a job that does not read its clips may lack.
  Sample training_prompt(int64_t index) const { return read_prompt(manifest_->training.at(index)); }
  Sample held_out_prompt(int64_t index) const { return read_prompt(manifest_->held_out.at(index)); }

  /// These three read no file.
  std::string training_name(int64_t index) const;
  model::Grid training_grid(int64_t index) const { return manifest_->training.at(index).shape.grid(space()); }
  model::Grid held_out_grid(int64_t index) const { return manifest_->held_out.at(index).shape.grid(space()); }

  /// It changes with the held-out samples, and with grid().
  std::string held_out_digest() const;

  /// The features of the empty caption: [1, text width].
  at::Tensor empty_text() const;
  const model::LatentSpace& space() const { return manifest_->space; }
  int64_t text_width() const { return manifest_->text_width; }
  /// The tokens of the commonest shape among the training samples. Stills count only where there is no video.
  model::Grid grid() const;

 private:
  Sample read(const Entry& entry) const;
  Sample read_prompt(const Entry& entry) const;

  std::shared_ptr<const Manifest> manifest_;
  std::filesystem::path cache_;
};

}  // namespace sla2::data
