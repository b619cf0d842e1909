#include "worker/engine/checkpoint/saver.h"

#include <ATen/ATen.h>
#include <fmt/core.h>

#include <algorithm>
#include <cmath>
#include <span>

#include "base/activity.h"
#include "base/error.h"
#include "base/stopwatch.h"

namespace sla2::checkpoint {
namespace {

// Not with ATen, which would start a second team of threads beside those that train.
void check_finite(const State& state, int64_t step) {
  for (const auto& [group, slices] : state) {
    for (const auto& [name, slice] : slices) {
      note_work();
      const std::span values(slice.values.const_data_ptr<float>(), slice.values.numel());
      if (std::ranges::all_of(values, [](float value) { return std::isfinite(value); })) continue;
      throw PermanentError(
          fmt::format("training diverged: {} is not finite after step {}, so that step is not saved; "
                      "go on with a lower learning rate",
                      name, step));
    }
  }
}

}  // namespace

Saver::Saver(Checkpoints checkpoints, const Fence& fence, State state, Writer writer)
    : checkpoints_(std::move(checkpoints)),
      fence_(fence),
      state_(std::move(state)),
      snapshot_(state_),
      writer_(writer) {
  for (auto& [group, slices] : snapshot_) {
    for (auto& [name, slice] : slices) {
      // Not pinned: LibTorch rounds each pinned block up to a power of two, which would take half as much again.
      slice.values = at::zeros(slice.values.sizes(), at::kFloat);
      note_work();
    }
  }
}

void Saver::start(int64_t step, Hooks hooks) {
  Stopwatch watch;
  finish();
  for (const auto& [group, slices] : state_) {
    for (const auto& [name, slice] : slices) snapshot_.at(group).at(name).values.copy_(slice.values);
  }
  std::packaged_task<void(std::stop_token)> save(
      [this, step, hooks = std::move(hooks), stall = watch.lap(), watch](const std::stop_token& abandon) {
        check_finite(snapshot_, step);
        if (hooks.before) hooks.before();
        checkpoints_.save(fence_, step, snapshot_, writer_, abandon);
        if (hooks.after) hooks.after(stall, watch.seconds());
      });
  outcome_ = save.get_future();
  thread_ = std::jthread(std::move(save));
}

bool Saver::is_busy() {
  if (outcome_.valid() && outcome_.wait_for(std::chrono::seconds(0)) != std::future_status::ready) return true;
  finish();
  return false;
}

void Saver::finish() {
  if (outcome_.valid()) outcome_.get();
}

}  // namespace sla2::checkpoint
