#pragma once

#include <optional>
#include <string>

#include "model/files/part_files.h"

// Parts of a model that a run has yet to download. All here throws InputError, as PartFiles does.
namespace sla2::model {

/// Whether the source is a name in the form of the Hub's, and no path.
bool is_named(const std::string& source);

/// Whether the source is an address, or a name of whose part the cache lacks weights. `is_base` says that it is also
/// given for the transformer.
bool awaits_download(const std::string& source, Part part, bool is_base);

/// The name that a model's folder gives in place of its text encoder, whether or not the cache has that.
std::optional<std::string> encoder_named_by(const std::string& source);

}  // namespace sla2::model
