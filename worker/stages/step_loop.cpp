#include "worker/stages/step_loop.h"

#include <ATen/ATen.h>
#include <spdlog/spdlog.h>

#include "common/error.h"

namespace sla2::stages {
namespace {

using Clock = std::chrono::steady_clock;

constexpr int64_t kMostSkippedInARow = 5;

void check_finite(const checkpoint::State& state, int64_t step) {
  for (const auto& [group, tensors] : state) {
    for (const auto& [name, tensor] : tensors) {
      if (tensor.isfinite().all().item<bool>()) continue;
      throw PermanentError(
          fmt::format("training diverged: {} is not finite after step {}, so that step is not saved; "
                      "try a lower learning rate, in a new output folder",
                      name, step));
    }
  }
}

// A short task that never moved has failed too.
void check_not_stuck(const std::vector<v1::Step>& steps, int64_t total) {
  const int64_t skipped = std::ranges::find_if(steps.rbegin(), steps.rend(), &v1::Step::has_loss) - steps.rbegin();
  if (skipped < std::min(kMostSkippedInARow, total)) return;
  throw PermanentError(
      fmt::format("training diverged: the loss or its gradient was not finite in steps {} to {}; "
                  "remove the clips that the log names, or try a lower learning rate in a new output folder",
                  steps.back().step() - skipped + 1, steps.back().step()));
}

void record(const Context& context, const v1::Step& step) {
  context.journal.add(step);
  v1::Event event;
  *event.mutable_step() = step;
  context.supervisor.report(event);
  if (step.has_loss()) {
    spdlog::info("step {} of {}: loss {:.5g}, gradient norm {:.3g}, {:.2f} s", step.step(), context.task.steps(),
                 step.loss(), step.grad_norm(), step.seconds());
  }
  check_not_stuck(context.journal.steps(), context.task.steps());
}

void save(const Context& context, const checkpoint::Checkpoints& checkpoints, const checkpoint::State& state,
          int64_t step) {
  if (!context.is_leader()) return;
  check_finite(state, step);
  // First, so that no checkpoint is ever ahead of the steps on record.
  context.journal.store_steps();
  checkpoints.save(context.fence, step, state);
  v1::Event event;
  event.mutable_saved()->set_step(step);
  context.supervisor.report(event);
  spdlog::info("saved step {}", step);
}

}  // namespace

void run_steps(const Context& context, const checkpoint::State& state, int64_t checkpoint_every,
               const StepFunction& take_step) {
  const checkpoint::Checkpoints checkpoints(context.paths.checkpoints(context.task));
  const int64_t total = context.task.steps();
  int64_t saved = context.ranks.agree([&] { return checkpoints.newest_intact(); });
  if (saved > 0) {
    checkpoints.restore(saved, state);
    spdlog::info("resuming after step {}", saved);
  }
  if (context.is_leader()) context.journal.rewind(saved);
  context.report_progress("steps", saved, total);

  for (int64_t number = saved + 1; number <= total; ++number) {
    const Clock::time_point start = Clock::now();
    std::optional<v1::Step> step = take_step(number);
    if (!step) {
      if (number - 1 > saved) save(context, checkpoints, state, number - 1);
      if (context.is_leader()) context.journal.summarize();
      throw Stopped();
    }
    step->set_stage(stage_name(context.task.stage()));
    step->set_step(number);
    step->set_seconds(std::chrono::duration<double>(Clock::now() - start).count());
    if (context.task.has_sparsity()) step->set_sparsity(context.task.sparsity());
    if (context.is_leader()) record(context, *step);
    if (number % checkpoint_every == 0 || number == total) {
      save(context, checkpoints, state, number);
      saved = number;
    }
    context.report_progress("steps", number, total);
  }
}

}  // namespace sla2::stages
