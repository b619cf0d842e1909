#pragma once

#include <string>
#include <vector>

#include "model/layout.h"
#include "model/part_sizes.h"
#include "model/weights.h"

namespace sla2::model {

/// A text encoder on disk, mapped and checked.
struct StoredT5 {
  Weights weights;
  T5Config config;
  /// The bytes of the SentencePiece model.
  std::string tokenizer;
};

/// A VAE on disk, mapped and checked.
struct StoredVae {
  Weights weights;
  VaeConfig config;
  /// Of each latent channel, before it is normalised.
  std::vector<double> mean;
  std::vector<double> deviation;
};

/// These throw InputError, naming the cause.
StoredT5 open_t5(const PartFiles& files);
StoredVae open_vae(const PartFiles& files);

}  // namespace sla2::model
