#pragma once

#include "cli/client.h"

namespace sla2::cli {

/// Sends those of a draft's inputs that are on this machine, as far as the cluster lacks them, and gives the draft with
/// the cluster's paths. It tells of its progress on standard error.
v1::Job upload_inputs(Client& client, const v1::Job& draft);

}  // namespace sla2::cli
