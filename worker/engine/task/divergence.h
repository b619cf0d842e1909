#pragma once

#include <string>
#include <string_view>

#include "job/output/checkpoint_folder.h"
#include "worker/engine/task/context.h"

namespace sla2::engine {

/// Throws PermanentError if a task ends with its objective over ten times what it was at the start, on the same
/// inputs. `what` names the objective and the inputs. For the leader.
void check_not_diverged(const Context& context, std::string_view what, double at_start, double at_end);

/// What a user can do about a task that diverged.
std::string how_to_go_back(const CheckpointFolder& checkpoints);

}  // namespace sla2::engine
