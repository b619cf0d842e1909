#pragma once

#include <functional>
#include <optional>

#include "worker/engine/checkpoint/checkpoints.h"
#include "worker/engine/task/context.h"

namespace sla2::engine {

/// Takes a step, counted from 1, and gives its loss, gradient norm and learning rate; a step that it skipped has no
/// loss. It gives nothing, on all ranks alike, if it left the state untouched because the task is asked to stop.
using StepFunction = std::function<std::optional<v1::Step>(int64_t step)>;

struct Saving {
  /// All that the steps change on this rank.
  checkpoint::State state;
  /// So many ranks' states, from the first, are the parts of one. The other ranks have copies.
  int shards = 1;
  /// Its checkpoint_every and keep_checkpoints count.
  v1::Training settings;
  /// Where resuming takes more than to copy a checkpoint into the state.
  std::function<void(const checkpoint::Checkpoints&, int64_t step)> restore;
  /// Called on all ranks before each save.
  std::function<void()> before_save = [] {};
  /// Called with the step that the task goes on after, or 0, once it has that state.
  std::function<void(int64_t step)> on_resumed = [](int64_t) {};
};

/// Whether a checkpoint matches its checksums. Each rank reads its own share.
bool is_intact(const Context& context, const checkpoint::Checkpoints& checkpoints, int64_t step);

/// Takes the task's steps, starting from its newest intact checkpoint. Saves in the background at each interval, and
/// waits for a save after the last step and before it throws Stopped.
/// Throws InputError if that checkpoint has other inputs, and PermanentError after a run of skipped steps.
void run_steps(const Context& context, const Saving& saving, const StepFunction& take_step);

}  // namespace sla2::engine
