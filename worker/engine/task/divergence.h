#pragma once

#include <string_view>

#include "worker/engine/task/context.h"

namespace sla2::engine {

/// Throws PermanentError if a task ends with its objective over ten times what it was at the start, on the same
/// inputs. `what` names the objective and the inputs. For the leader.
void check_not_diverged(const Context& context, std::string_view what, double at_start, double at_end);

}  // namespace sla2::engine
