#pragma once

#include <string>
#include <vector>

#include "sla2/v1/job.pb.h"

namespace sla2::coordinator {

/// Where a user's uploads and relative paths go: their home in the first root. Empty if there is no root.
std::string first_home(const std::vector<std::string>& roots, const std::string& user);

/// Throws InputError, naming the key, if the job or a variant reads or writes where its owner may not.
void check_paths(const v1::Job& job, const std::vector<std::string>& roots, const std::string& owner);

}  // namespace sla2::coordinator
