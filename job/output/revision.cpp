#include "job/output/revision.h"

#include <fmt/format.h>

#include <algorithm>
#include <charconv>
#include <map>

#include "base/error.h"
#include "base/text.h"
#include "job/output/checkpoint_folder.h"
#include "job/output/given_inputs.h"
#include "job/output/stored_run.h"
#include "job/output/task_files.h"
#include "job/output/task_result.h"

namespace sla2 {
namespace {

namespace fs = std::filesystem;
using Words = std::vector<std::string>;

std::string joined(const Words& words) { return fmt::format("{}", fmt::join(words, "; ")); }

std::string describe(const settings::Difference& change) {
  constexpr size_t kMostBytes = 80;
  if (change.there.empty()) return change.key + " is added";
  if (change.here.empty()) return change.key + " is removed";
  return fmt::format("{} changes from {} to {}", change.key, excerpt(change.there, kMostBytes),
                     excerpt(change.here, kMostBytes));
}

// The stored job, spelt as this one is wherever both mean the same.
v1::Job comparable(v1::Job stored, const v1::Job& job) {
  // Fine-tuning stores what it chose in place of auto.
  if (job.attention().quantization() == v1::Attention::QUANTIZATION_AUTO &&
      stored.attention().quantization() != v1::Attention::QUANTIZATION_NONE) {
    stored.mutable_attention()->set_quantization(v1::Attention::QUANTIZATION_AUTO);
  }
  // The contents of these parts decide, whether they are given apart or come with the base.
  v1::Model& model = *stored.mutable_model();
  job.model().has_vae() ? model.set_vae(job.model().vae()) : model.clear_vae();
  job.model().has_text_encoder() ? model.set_text_encoder(job.model().text_encoder()) : model.clear_text_encoder();
  // Without the section, its shift was the base's. A base with other weights is a change of its own.
  if (!model.has_sampling() && job.model().has_sampling()) {
    v1::Model unstated = job.model();
    unstated.clear_sampling();
    model.mutable_sampling()->set_shift(sampler_of(unstated).shift);
  }
  return stored;
}

// How a stage's own keys have changed.
struct Edits {
  Words breaking;
  Words continuing;

  bool is_empty() const { return breaking.empty() && continuing.empty(); }
};

Edits edits_of(const StagePlan& plan, const v1::Job& stored, const v1::Job& job) {
  Edits edits;
  const bool is_idle = plan.trains && plan.tasks(stored).empty() && plan.tasks(job).empty();
  if (is_idle) return edits;
  for (const settings::Difference& change : differences_for(plan.stage, comparable(stored, job), job)) {
    if (change.rule.operational() || is_a_move(change)) continue;
    (change.rule.continues() || plan.mends ? edits.continuing : edits.breaking).push_back(describe(change));
  }
  return edits;
}

int64_t steps_of(const StagePlan& plan, const v1::Job& job) {
  const std::vector<v1::Task> tasks = plan.tasks(job);
  return tasks.empty() ? 0 : tasks.front().steps();
}

// The stage's task with this short name.
std::optional<v1::Task> task_named(const std::string& name, v1::Stage stage) {
  for (const char* part : {model::kOnlyPart, model::kHighNoise, model::kLowNoise}) {
    v1::Task task;
    task.set_stage(stage);
    task.set_part(part);
    const std::string prefix = short_name(task);
    if (name == prefix) return task;
    double level = 0;
    if (!name.starts_with(prefix + "-") ||
        std::from_chars(&name[prefix.size() + 1], &name[name.size()], level).ec != std::errc())
      continue;
    task.set_sparsity(level);
    return task;
  }
  return std::nullopt;
}

class Review {
 public:
  Review(const v1::Job& job, const Artifacts& artifacts, const v1::Rerun& rerun, bool among_variants)
      : job_(job),
        stored_(holds_a_job(job.output()) ? stored_job(job.output()) : job),
        paths_(job, ""),
        artifacts_(artifacts),
        rerun_(rerun),
        among_variants_(among_variants) {}

  std::vector<TaskRevision> run() {
    if (rerun_.has_from_step()) choose_stage_to_rewind();
    std::vector<TaskRevision> revision;
    for (const StagePlan& plan : stage_plans()) {
      Edits edits = edits_of(plan, stored_, job_);
      const auto earlier =
          std::ranges::find_if(plan.follows, [&](v1::Stage stage) { return changed_.contains(stage); });
      if (edits.breaking.empty() && earlier != plan.follows.end())
        edits.breaking = {fmt::format("it follows {}, where {}", stage_name(*earlier), changed_.at(*earlier))};
      const std::string cause = earlier != plan.follows.end() ? changed_.at(*earlier) : "";
      if (!edits.is_empty())
        note_change(plan, cause.empty() ? joined(edits.breaking.empty() ? edits.continuing : edits.breaking) : cause);
      for (const v1::Task& task : tasks_of_stage(plan)) {
        TaskRevision& one = revision.emplace_back(judge(plan, task, edits));
        one.has_other_settings = !edits.breaking.empty();
        one.goes_back = goes_back(task);
        // Among variants, a task without work here may be another's.
        if (one.fate == Fate::kRedone || (one.fate == Fate::kNew && !(among_variants_ && plan.is_shared)))
          one.lacks = gone_input(task);
        if (!one.why.empty()) note_change(plan, one.why);
      }
    }
    return revision;
  }

 private:
  // Other clips reach only the steps to come, so preparing changes nothing for the stages after it.
  void note_change(const StagePlan& plan, const std::string& why) {
    if (plan.trains && (!plan.tasks(job_).empty() || !plan.tasks(stored_).empty())) changed_.emplace(plan.stage, why);
  }

  // The job's, and those that earlier settings have left in the folder.
  std::vector<v1::Task> tasks_of_stage(const StagePlan& plan) const {
    std::map<std::string, v1::Task> tasks;
    const auto add = [&](const v1::Task& task) { tasks.emplace(short_name(task), as_task_of("", task)); };
    std::ranges::for_each(stage_tasks(plan, job_), add);
    std::ranges::for_each(stage_tasks(plan, stored_), add);
    std::error_code absent;
    for (const fs::path& folder : fs::directory_iterator(paths_.tasks(), absent)) {
      if (const std::optional<v1::Task> task = task_named(folder.filename(), plan.stage)) add(*task);
    }
    std::vector<v1::Task> list;
    list.reserve(tasks.size());
    for (const auto& [name, task] : tasks) list.push_back(task);
    return list;
  }

  CheckpointFolder checkpoints_of(const v1::Task& task) const { return CheckpointFolder(paths_.checkpoints(task)); }
  bool has_finished(const v1::Task& task) const { return fs::exists(paths_.result(task)); }

  // A model is the sign of it, unless that is an earlier one which waits to be replaced.
  bool was_tuned(const v1::Task& task) const {
    if (!is_tuning(task.stage())) return false;
    if (latest_result(paths_, task)) return true;
    const auto starts_over = [&](const v1::Change& change) {
      return change.stage() == stage_name(task.stage()) && change.step() == 0;
    };
    return fs::exists(paths_.model()) && fs::exists(paths_.interval_layers()) == (task.stage() == v1::STAGE_FEW_STEP) &&
           std::ranges::none_of(read_result(paths_.changes()).value_or(v1::Report()).changes(), starts_over);
  }

  bool has_work(const v1::Task& task) const {
    return latest_result(paths_, task) || checkpoints_of(task).newest_before() > 0 || was_tuned(task);
  }

  // The last that has begun to train.
  void choose_stage_to_rewind() {
    for (const StagePlan& plan : stage_plans()) {
      for (const v1::Task& task : tasks_of_stage(plan)) {
        if (steps_of(plan, job_) == 0 || !has_begun(task)) continue;
        const bool is_meant = !among_variants_ || !has_finished(task) || !edits_of(plan, stored_, job_).is_empty();
        rewound_ = is_meant ? plan.stage : v1::STAGE_UNSPECIFIED;
      }
    }
    if (rewound_ == v1::STAGE_UNSPECIFIED && !among_variants_)
      throw InputError(fmt::format("--from-step: nothing has been trained in {}", job_.output()));
  }

  bool has_begun(const v1::Task& task) const { return has_work(task) || fs::exists(paths_.steps(task)); }

  // An expert that has finished while the other still trains is spared what is done to rescue that one.
  bool waits_for_other_expert(const v1::Task& task) const {
    if (!model::is_expert(task.part()) || task.has_sparsity() || !has_finished(task)) return false;
    return std::ranges::any_of(stage_tasks(plan_of(task.stage()), job_),
                               [&](const v1::Task& other) { return has_begun(other) && !has_finished(other); });
  }

  // One that has not come so far stays where it is, too.
  bool goes_back(const v1::Task& task) const {
    if (task.stage() != rewound_ || (rerun_.from_step() > 0 && waits_for_other_expert(task))) return false;
    const auto has_reached = [&](const v1::Task& one) {
      return !waits_for_other_expert(one) && checkpoints_of(one).newest_before() >= rerun_.from_step();
    };
    return !model::is_expert(task.part()) || rerun_.from_step() == 0 || has_reached(task) ||
           std::ranges::none_of(tasks_of_stage(plan_of(task.stage())), has_reached);
  }

  TaskRevision judge(const StagePlan& plan, const v1::Task& task, const Edits& edits) const {
    const int64_t total = steps_of(plan, job_);
    if (goes_back(task)) check_step(task, total);
    if (!has_work(task)) return {task};
    const TaskRevision redone{.task = task, .fate = Fate::kRedone, .discards = steps_of(plan, stored_) > 0};
    const auto redo = [&](const std::string& why, const std::string& remedy = "") {
      TaskRevision revision = redone;
      revision.why = why;
      revision.remedy = remedy;
      return revision;
    };
    if (const std::string why = changed_input(task); !why.empty()) return redo(why);
    if (!edits.breaking.empty()) return redo(joined(edits.breaking));
    const std::string edited = joined(edits.continuing);
    if (total == 0) return {task, has_finished(task) && edited.empty() ? Fate::kKept : Fate::kContinued, edited};

    const CheckpointFolder checkpoints = checkpoints_of(task);
    if (goes_back(task)) {
      const std::string why =
          fmt::format("it goes back to step {}{}{}", rerun_.from_step(), edited.empty() ? "" : "; ", edited);
      return rerun_.from_step() == 0 ? redo(why) : TaskRevision{task, Fate::kContinued, why, rerun_.from_step()};
    }
    const int64_t step = checkpoints.newest_complete_before(total + 1);
    if (has_finished(task) && total == steps_of(plan, stored_)) {
      if (!edited.empty() && !waits_for_other_expert(task))
        return redo(edited + ", after its last step", "give more steps, or --from-step");
      if (step == 0 && task.stage() == v1::STAGE_FINETUNE && stage_three_changes())
        return redo("its last checkpoint is gone, and is needed to train few_step or to do without it", "put it back");
      if (step > 0 || !was_tuned(task) || has_whole_export()) return {task, Fate::kKept};
    }
    const bool has_trained = has_finished(task) || was_tuned(task) || checkpoints.newest_before() > 0;
    if (step > 0 || !has_trained) return {task, Fate::kContinued, edited, step};
    if (checkpoints.newest_complete_before() > 0)
      return redo(
          fmt::format("it is past step {}, and no earlier checkpoint is kept ({})", total, checkpoints.describe()),
          "give the steps of a checkpoint");
    if (checkpoints.newest_before() > 0)
      return redo("each of its checkpoints lacks some of its files", "put them back");
    if (!edited.empty())
      return redo(edited + ", and no checkpoint is left to go on from", "give its model as another job's model.base");
    return redo("no checkpoint is left, and the model or its record in tasks/ is missing or has changed",
                "put one of them back");
  }

  void check_step(const v1::Task& task, int64_t total) const {
    const int64_t step = rerun_.from_step();
    const CheckpointFolder checkpoints = checkpoints_of(task);
    if (step > total)
      throw InputError(fmt::format("--from-step {} is past the {} steps of {}", step, total, task.name()));
    if (step == 0 || checkpoints.manifest(step)) return;
    throw InputError(fmt::format("--from-step: {} in {} has no checkpoint of step {}; {}", task.name(), job_.output(),
                                 step, checkpoints.describe()));
  }

  bool has_whole_export() const {
    const v1::Report exported = latest_result(paths_, paths_.task_of(v1::STAGE_EXPORT)).value_or(v1::Report());
    return faults_of_export(paths_, artifacts_, exported).empty();
  }

  // Empty if they cannot be read. A job may be checked without its weights, and a worker says what it lacks.
  ArtifactList inputs_of(const v1::Job& job, const v1::Task& task) const {
    try {
      ArtifactList inputs = own_inputs(job, task, artifacts_);
      if (job.has_model()) inputs.MergeFrom(model_inputs(job.model(), artifacts_));
      return inputs;
    } catch (const InputError&) {
      return {};
    }
  }

  // Whether the export is about to give way to another that needs stage 2's checkpoint.
  bool stage_three_changes() const {
    const StagePlan& plan = plan_of(v1::STAGE_FEW_STEP);
    if (rewound_ == plan.stage || !edits_of(plan, stored_, job_).is_empty()) return true;
    return !std::ranges::all_of(stage_tasks(plan, job_), std::bind_front(&Review::has_finished, this));
  }

  std::string gone_input(const v1::Task& task) const {
    if (!job_.calibrate().has_from() && !job_.finetune().has_from()) return "";
    if (std::ranges::count(paths_.plan(), task.name(), &v1::Task::name) == 0) return "";
    const ArtifactList inputs = inputs_of(job_, task);
    const auto gone = std::ranges::find(inputs, "", &v1::Artifact::digest);
    return gone == inputs.end() ? "" : gone->role();
  }

  ArtifactList recorded_inputs(const v1::Task& task) const {
    if (const std::optional<v1::Report> result = latest_result(paths_, task)) return result->provenance().inputs();
    const CheckpointFolder checkpoints = checkpoints_of(task);
    for (const int64_t step : checkpoints.steps()) {
      if (const auto manifest = checkpoints.manifest(step)) return manifest->origin.inputs();
    }
    return {};
  }

  std::string changed_input(const v1::Task& task) const {
    ArtifactList recorded = recorded_inputs(task);
    const ArtifactList present = inputs_of(job_, task);
    if (present.empty()) return "";
    // An earlier release recorded none, so the files at the stored paths stand for them.
    if (recorded.empty()) recorded = inputs_of(stored_, task);
    if (recorded.empty())
      return "its inputs have moved, and it has no digests to know them by until it has run once more with the earlier "
             "paths";
    if ((find_role(recorded, kVae) == nullptr) != (find_role(present, kVae) == nullptr)) return "the codec is another";
    const v1::Artifact* changed = find_changed(recorded, present);
    return changed == nullptr ? "" : artifacts_.describe(*changed) + ", is not the one that it had";
  }

  const v1::Job& job_;
  v1::Job stored_;
  OutputPaths paths_;
  const Artifacts& artifacts_;
  const v1::Rerun& rerun_;
  bool among_variants_;
  v1::Stage rewound_ = v1::STAGE_UNSPECIFIED;
  // The stages whose results will be others, with the reason.
  std::map<v1::Stage, std::string> changed_;
};

}  // namespace

const char* fate_name(Fate fate) {
  constexpr std::array kNames{"new", "kept", "continued", "redone"};
  return kNames.at(static_cast<size_t>(fate));
}

std::vector<TaskRevision> review(const v1::Job& job, const Artifacts& artifacts, const v1::Rerun& rerun,
                                 bool among_variants) {
  return Review(job, artifacts, rerun, among_variants).run();
}

bool keeps_training(const std::vector<TaskRevision>& revision, v1::Stage stage) {
  return std::ranges::any_of(revision, [&](const TaskRevision& one) {
    const bool is_meant = stage == v1::STAGE_UNSPECIFIED ? plan_of(one.task.stage()).trains : one.task.stage() == stage;
    return is_meant && (one.fate == Fate::kKept || one.fate == Fate::kContinued);
  });
}

void require_leave(const v1::Job& job, const std::vector<TaskRevision>& revision, const v1::Rerun& rerun) {
  for (const TaskRevision& one : revision) {
    if (!one.lacks.empty())
      throw InputError(fmt::format("{} has to start from the {}, which is gone", one.task.name(), one.lacks));
  }
  const auto first = std::ranges::find_if(revision, &TaskRevision::discards);
  if (rerun.discard() || first == revision.end()) return;
  Words names;
  for (const TaskRevision& one : revision) {
    if (one.discards) names.push_back(one.task.name());
  }
  throw InputError(fmt::format(
      "{} in {} would have to be trained again: {}. To allow that, give --discard; otherwise {}, or choose another "
      "output "
      "folder",
      fmt::join(names, ", "), job.output(), first->why, first->remedy.empty() ? "undo the change" : first->remedy));
}

bool differs_from_stored(const v1::Job& job) {
  const v1::Job stored = stored_job(job.output());
  return std::ranges::any_of(stage_plans(),
                             [&](const StagePlan& plan) { return !edits_of(plan, stored, job).is_empty(); });
}

}  // namespace sla2
