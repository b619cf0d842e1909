#include "worker/engine/task/step_loop.h"

#include <spdlog/spdlog.h>

#include <limits>
#include <thread>
#include <utility>

#include "base/error.h"
#include "base/stopwatch.h"
#include "worker/engine/checkpoint/saver.h"
#include "worker/engine/device/gpu.h"
#include "worker/engine/task/divergence.h"
#include "worker/engine/task/together.h"

namespace sla2::engine {
namespace {

constexpr int64_t kMostSkippedInARow = 5;
// So that a hitch of the disk does not change which steps have checkpoints.
constexpr double kMostSecondsForLastSave = 5;

int64_t skipped_at_the_end(const std::vector<v1::Step>& steps) {
  return std::ranges::find_if(steps.rbegin(), steps.rend(), &v1::Step::has_loss) - steps.rbegin();
}

// A short task that never moved has failed too.
void check_not_stuck(const CheckpointFolder& checkpoints, int64_t skipped, int64_t step, int64_t total) {
  if (skipped < std::min(kMostSkippedInARow, total)) return;
  throw ErrorOnAllRanks<PermanentError>(
      fmt::format("training diverged: the loss or its gradient was not finite in steps {} to {}; "
                  "remove the clips that the log names, or {}",
                  step - skipped + 1, step, how_to_go_back(checkpoints)));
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
}

// The ranks' saves. Those whose states are copies write nothing.
class Saves {
 public:
  Saves(const Context& context, const checkpoint::Checkpoints& checkpoints, const Saving& saving, int64_t saved)
      : context_(context),
        checkpoints_(checkpoints),
        every_(saving.settings.checkpoint_every()),
        kept_(checkpoints_kept(saving.settings)),
        saved_(saved),
        before_save_(saving.before_save) {
    if (context.ranks.rank() >= saving.shards) return;
    saver_.emplace(checkpoints, context.fence, saving.state, checkpoint::Writer{context.ranks.rank(), saving.shards});
  }

  // Slow storage must not hold training up: a save that falls due while the last is still being written is put off,
  // after a short wait. So is one while steps are skipped, since their weights may be the cause.
  void after_step(int64_t step, bool was_skipped) {
    const bool busy = is_busy();
    is_skipping_ = was_skipped;
    if (was_skipped) return;
    if (!busy) drop_spare();
    if (step / every_ == saved_ / every_) return;
    const bool is_due_now = step % every_ == 0;
    const Stopwatch watch;
    const bool is_free = wait(is_due_now ? kMostSecondsForLastSave : 0);
    seconds_waited_ += watch.seconds();
    if (is_free) {
      drop_spare();
      start(step);
    } else if (context_.is_leader() && is_due_now) {
      spdlog::warn("step {} is still being written, so the next save waits for a later step", saved_);
    }
  }

  void finish(int64_t step) {
    wait();
    // Whoever stops a job may want to go back to its oldest checkpoint.
    if (step > saved_) start(step, /*spare=*/step < context_.task.steps() ? 1 : 0);
    wait();
    if (step == context_.task.steps() && !is_skipping_) drop_spare();
  }

 private:
  // Only a good step after it shows that a checkpoint is good, so until then even the only one to be kept has a spare.
  void drop_spare() {
    if (std::exchange(has_spare_, false) && context_.is_leader()) checkpoints_.keep_newest(context_.fence, 1);
  }

  // What one rank's save fails with is thrown on all.
  bool is_busy() {
    bool busy = false;
    on_every_rank(context_.ranks, [&] { busy = saver_ && saver_->is_busy(); });
    return busy;
  }

  // The leader's save waits for the others' files, so it must go on hearing of their failures.
  // False if the time ran out first.
  bool wait(double most_seconds = std::numeric_limits<double>::infinity()) {
    for (const Stopwatch watch; context_.ranks.any(is_busy());) {
      if (context_.ranks.any(watch.seconds() >= most_seconds)) return false;
      std::this_thread::sleep_for(std::chrono::milliseconds(10));
    }
    return true;
  }

  void start(int64_t step, int64_t spare = 0) {
    saved_ = step;
    const int64_t kept = is_skipping_ ? 0 : kept_;
    has_spare_ = kept == 1;
    before_save_();
    if (!saver_) return;
    checkpoint::Saver::Hooks hooks;
    if (context_.is_leader()) {
      // So that no checkpoint is ever ahead of the steps on record.
      hooks.before = context_.journal.steps_writer();
      hooks.after = [&context = context_, &checkpoints = checkpoints_, step, kept, spare,
                     waited = std::exchange(seconds_waited_, 0)](double copying, double writing) {
        const double stall = waited + copying;
        if (kept > 0) checkpoints.keep_newest(context.fence, std::max<int64_t>(kept, 2) + spare);
        v1::Event event;
        event.mutable_saved()->set_step(step);
        event.mutable_saved()->set_stall_seconds(stall);
        event.mutable_saved()->set_write_seconds(writing);
        context.supervisor.report(event);
        spdlog::info("saved step {}: training stood still for {:.3f} s, and writing took {:.2f} s", step, stall,
                     writing);
      };
    }
    saver_->start(step, std::move(hooks));
  }

  const Context& context_;
  const checkpoint::Checkpoints& checkpoints_;
  int64_t every_;
  int64_t kept_;
  int64_t saved_;
  std::function<void()> before_save_;
  /// For the storage, since the last save began.
  double seconds_waited_ = 0;
  bool is_skipping_ = false;
  bool has_spare_ = false;
  std::optional<checkpoint::Saver> saver_;
};

}  // namespace

bool is_intact(const Context& context, const checkpoint::Checkpoints& checkpoints, int64_t step) {
  bool intact = false;
  on_every_rank(context.ranks,
                [&] { intact = checkpoints.is_intact(step, {context.ranks.rank(), context.ranks.size()}); });
  return !context.ranks.any(!intact);
}

void run_steps(const Context& context, const Saving& saving, const StepFunction& take_step) {
  const checkpoint::Checkpoints checkpoints(context.paths.checkpoints(context.task), context.result.origin());
  const int64_t total = context.task.steps();
  int64_t resumed = INT64_MAX;
  do {
    resumed = context.ranks.agree([&] { return checkpoints.newest_before(resumed); });
  } while (resumed > total || (resumed > 0 && !is_intact(context, checkpoints, resumed)));

  int64_t skipped = on_leader(context.ranks, [&] {
    if (resumed > 0) context.result.require_same_inputs(checkpoints.manifest(resumed)->origin);
    if (resumed == 0 && checkpoints.newest_before() > 0 && context.result.kept() &&
        !plan_of(context.task.stage()).is_shared) {
      throw InputError(
          fmt::format("every checkpoint in {} is damaged; put one back, or train again with --from-step 0 --discard",
                      checkpoints.folder().string()));
    }
    if (resumed < total) context.result.reopen();
    checkpoints.set_aside_after(context.fence, resumed);
    context.journal.rewind(resumed);
    return skipped_at_the_end(context.journal.steps());
  });
  if (resumed > 0) {
    saving.restore ? saving.restore(checkpoints, resumed) : checkpoints.restore(resumed, saving.state);
    spdlog::info("resuming after step {}", resumed);
  }
  Saves saves(context, checkpoints, saving, resumed);
  context.supervisor.on_start();
  saving.on_resumed(resumed);
  context.report_progress("steps", resumed, total);

  for (int64_t number = resumed + 1; number <= total; ++number) {
    const device::Span span(context.device, "step");
    const Stopwatch watch;
    std::optional<v1::Step> step = take_step(number);
    if (!step) {
      saves.finish(number - 1);
      throw Stopped();
    }
    step->set_stage(stage_name(context.task.stage()));
    step->set_step(number);
    step->set_seconds(watch.seconds());
    if (context.task.has_sparsity()) step->set_sparsity(context.task.sparsity());
    if (model::is_expert(context.task.part())) step->set_expert(context.task.part());
    if (context.is_leader()) record(context, *step);
    skipped = step->has_loss() ? 0 : skipped + 1;
    check_not_stuck(checkpoints, skipped, number, total);
    saves.after_step(number, skipped > 0);
    context.report_progress("steps", number, total);
  }
  saves.finish(total);
}

}  // namespace sla2::engine
