#pragma once

#include <string>
#include <vector>

#include "model/files/part_files.h"

namespace sla2::remote {

/// Those of a repository's files that hold the weights of a part, as far as names tell. None if it has no such part.
/// `is_base` says that the repository is given for the transformer too. Throws InputError if several models would do.
std::vector<std::string> weights_among(const std::vector<std::string>& files, model::Part part, bool is_base);

}  // namespace sla2::remote
