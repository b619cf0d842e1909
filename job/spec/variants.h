#pragma once

#include <filesystem>
#include <string>
#include <vector>

#include "sla2/v1/job.pb.h"

namespace sla2 {

/// The job itself if the name is empty. Throws InputError if it has no such variant.
const v1::Job& variant_of(const v1::Job& job, const std::string& variant);

/// The names of the job's variants, after the empty one for itself.
std::vector<std::string> variant_names(const v1::Job& job);

/// The output folder of a variant, which the job need not have any more.
std::filesystem::path variant_folder(const v1::Job& job, const std::string& variant);

}  // namespace sla2
