#pragma once

#include <functional>
#include <string>
#include <vector>

#include "job/spec/settings.h"
#include "sla2/v1/job.pb.h"
#include "sla2/v1/task.pb.h"

namespace sla2 {

/// What planning knows of a stage. The keys that it reads are marked in the schema.
struct StagePlan {
  v1::Stage stage;
  /// Its tasks come after those of the first of these stages that the job has.
  std::vector<v1::Stage> follows;
  /// Gives a task for each piece of work, with its steps, level and gang. None if the job lacks the stage.
  std::function<std::vector<v1::Task>(const v1::Job&)> tasks;
  /// Each part of the model has tasks of its own.
  bool is_per_part = false;
  /// Each part's task also waits for that of the part before it.
  bool follows_earlier_part = false;
  /// The job's ranks share its task. Other tasks take one rank each, unless they ask for more.
  bool takes_a_gang = false;
  /// Variants whose task would be the same have only one.
  bool is_shared = false;
  /// Its tasks take steps, which are never thrown away unasked.
  bool trains = false;
  /// A change of its own keys is applied to what it has published.
  bool mends = false;
  /// Clears those of its keys that have no effect in this job.
  std::function<void(v1::Job&)> clear_idle_keys = [](v1::Job&) {};
};

/// The stage's tasks with their stage set, for each part of the model if each has its own.
std::vector<v1::Task> stage_tasks(const StagePlan& plan, const v1::Job& job);

/// Each comes after those that it follows.
const std::vector<StagePlan>& stage_plans();

/// Throws InputError for a stage of a later release.
const StagePlan& plan_of(v1::Stage stage);

/// The keys that the stage reads and in which the jobs differ, operational ones included.
std::vector<settings::Difference> differences_for(v1::Stage stage, v1::Job there, v1::Job here);

/// As in a job file and in metrics.jsonl: "finetune".
std::string stage_name(v1::Stage stage);

/// Whether the job has stage 1. With full attention, its calibrate section has nothing to do.
bool calibrates(const v1::Job& job);

}  // namespace sla2
