#pragma once

#include <string>
#include <vector>

#include "model/files/part_files.h"
#include "model/files/weight_index.h"
#include "model/spec/part_sizes.h"

namespace sla2::model {

/// A text encoder on disk, with every tensor's name, shape and type checked.
struct StoredT5 {
  WeightIndex weights;
  T5Config config;
  /// The bytes of the SentencePiece model.
  std::string tokenizer;
};

/// A VAE on disk, with every tensor's name, shape and type checked.
struct StoredVae {
  WeightIndex weights;
  VaeConfig config;
  /// Of each latent channel, before it is normalised.
  std::vector<double> mean;
  std::vector<double> deviation;
};

/// These throw InputError, naming the cause.
StoredT5 index_t5(const PartFiles& files);
StoredVae index_vae(const PartFiles& files);

/// The text of the config.json from which diffusers builds the same VAE.
std::string diffusers_config_of(const StoredVae& vae);

/// The width of a text encoder's features. It needs only config.json.
int64_t text_encoder_width(const std::string& source);

/// The source that names the fixed linear codec, which has no weights.
inline constexpr std::string_view kPixelsCodec = "pixels";

/// Writes the file by which a pipeline's vae/ folder says that its codec is `pixels`.
void write_pixels_marker(const std::filesystem::path& folder);

/// Whether a codec's source is "pixels", or a model with that marker.
bool is_pixels_source(const std::string& source);

}  // namespace sla2::model
