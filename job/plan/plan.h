#pragma once

#include <optional>
#include <string>
#include <vector>

#include "job/plan/stage_table.h"
#include "job/spec/job_model.h"
#include "job/spec/variants.h"

namespace sla2 {

/// The tasks of a resolved job and its variants, in waves: each task is in the first wave after all that it waits for.
std::vector<std::vector<v1::Task>> plan_waves(const v1::Job& job);

/// The waves cut into rounds for so many processes: those of a round take equally many ranks, by which the
/// processes divide.
std::vector<std::vector<v1::Task>> plan_rounds(const v1::Job& job, int processes);

/// The waves in one list, in which order they can be run.
std::vector<v1::Task> plan_tasks(const v1::Job& job);

/// The tasks whose results a variant has, or with an empty name the job itself. Where an earlier variant or the job
/// does the same work, the task is that one's.
std::vector<v1::Task> tasks_of(const v1::Job& job, const std::string& variant);

/// An earlier evaluation that measures the same base model in the same way as this variant's.
std::optional<v1::Task> base_evaluation(const v1::Job& job, const std::string& variant);

/// The task under its name in that variant.
v1::Task as_task_of(const std::string& variant, v1::Task task);

/// The task's name within its variant: "calibrate-0.97".
std::string short_name(const v1::Task& task);

/// Whether the task has no use without the one of that name.
bool needs(const v1::Task& task, const std::string& earlier);

/// The shortest decimal that reads back as this level: "0.97". It names tasks and router files.
std::string sparsity_label(double sparsity);

}  // namespace sla2
