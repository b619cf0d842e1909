#pragma once

#include <functional>

#include "sla2/v1/events.pb.h"
#include "worker/engine/parallel/communicator.h"

// Work without collectives, whose InputError or PermanentError on one rank is thrown on all, as an ErrorOnAllRanks.
namespace sla2::engine {

void on_every_rank(parallel::Communicator& ranks, const std::function<void()>& work);

/// Runs `decide` on rank 0 alone, and gives every rank its answer.
int64_t on_leader(parallel::Communicator& ranks, const std::function<int64_t()>& decide);

/// What the exception that is being handled means for another attempt.
v1::Failure current_failure();
[[noreturn]] void throw_on_all_ranks(const v1::Failure& failure);

}  // namespace sla2::engine
