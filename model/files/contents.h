#pragma once

#include <filesystem>
#include <set>
#include <string>

#include "model/files/part_files.h"
#include "model/files/weight_index.h"

// Which parts of a model a file holds, by the names of its tensors. A file may hold all three, each behind a prefix.
namespace sla2::model {

struct Contents {
  std::set<Part> parts;
  /// Of the transformer's output, or else of the VAE. 0 if that does not show.
  int64_t latent_channels = 0;
  /// Its text encoder is no plain T5, such as that of other models.
  bool is_umt5 = false;
  /// Why the file cannot be read, as a sentence. Empty if it can.
  std::string fault;
};

/// Of a file, or of all the shards that it is one of. The answer is kept while the files stay as they are.
Contents contents_of(const std::filesystem::path& file);

/// What stands before the names of that part's tensors, for each such part among them.
std::set<std::string> prefixes_of(const IndexedTensors& tensors, Part part);

/// The tensors of a part, wherever its files keep them. If they hold none, all that they do hold. Throws InputError.
WeightIndex index_part(const PartFiles& files, Part part, WeightIndex::OriginalName original_name);

/// The refusal of a folder without weights. It says how to give the part.
[[noreturn]] void refuse_empty(const std::string& place, Part part);

/// The refusal of weights that lack the part. It says what they hold instead, and how to give the part.
[[noreturn]] void refuse_absent(const WeightIndex& weights, Part part);

/// For messages: such as " as model.vae or --vae", and "Wan VAE".
std::string key_for(Part part);
std::string title_of(Part part);

}  // namespace sla2::model
