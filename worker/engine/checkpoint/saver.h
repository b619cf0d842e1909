#pragma once

#include <functional>
#include <future>
#include <thread>

#include "worker/engine/checkpoint/checkpoints.h"

namespace sla2::checkpoint {

/// Saves a state while it goes on changing: copies it, and writes the copy on another thread.
class Saver {
 public:
  /// What else a save does on that thread.
  struct Hooks {
    /// Runs before anything of the checkpoint is written.
    std::function<void()> before;
    /// Runs once this rank's part is done, with the seconds that copying and writing took.
    std::function<void(double stall, double writing)> after;
  };

  /// The copy's memory is set aside at once, so that a lack of it shows before any work is done.
  Saver(Checkpoints checkpoints, const Fence& fence, State state, Writer writer);

  /// Waits for the last save, and starts one of the state as it is now.
  void start(int64_t step, Hooks hooks);
  /// These throw what the last save failed with: PermanentError if the state was not finite.
  bool is_busy();
  void finish();

 private:
  Checkpoints checkpoints_;
  const Fence& fence_;
  State state_;
  State snapshot_;
  Writer writer_;
  std::future<void> outcome_;
  std::jthread thread_;
};

}  // namespace sla2::checkpoint
