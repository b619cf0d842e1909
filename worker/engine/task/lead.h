#pragma once

#include <functional>

#include "model/wan/sampler.h"
#include "worker/engine/task/context.h"

namespace sla2::engine {

/// Gives one of a task's models, which serves until the next is opened.
using OpenModel = std::function<model::Denoiser(int64_t which)>;

/// Lets the leader use sharded models as if it were alone. It runs `work`, while the other ranks open the models that
/// it opens and join in their passes. They end as it does.
void lead(const Context& context, const OpenModel& open_on_each_rank,
          const std::function<void(const Context& alone, const OpenModel& open)>& work);

}  // namespace sla2::engine
