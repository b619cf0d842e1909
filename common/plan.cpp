#include "common/plan.h"

#include <fmt/core.h>

#include <string_view>
#include <utility>

#include "common/text.h"

namespace sla2 {

std::vector<v1::Task> plan_tasks(const v1::Job& job) {
  std::vector<v1::Task> tasks;
  std::vector<std::string> previous;
  const auto make = [&](v1::Stage stage, int ranks, int steps) -> v1::Task& {
    v1::Task& task = tasks.emplace_back();
    task.set_name(stage_name(stage));
    task.set_stage(stage);
    task.set_ranks(ranks);
    task.set_steps(steps);
    task.mutable_after()->Add(previous.begin(), previous.end());
    return task;
  };
  const auto then = [&](v1::Stage stage, int ranks = 1, int steps = 0) {
    previous = {make(stage, ranks, steps).name()};
  };

  if (job.has_data()) then(v1::STAGE_PREPARE);
  if (job.has_pretrain()) then(v1::STAGE_PRETRAIN, job.ranks(), job.pretrain().steps());
  if (job.has_calibrate()) {
    std::vector<std::string> levels;
    for (const double sparsity : job.calibrate().sparsity()) {
      v1::Task& task = make(v1::STAGE_CALIBRATE, 1, job.calibrate().steps());
      task.set_name(task.name() + "-" + sparsity_label(sparsity));
      task.set_sparsity(sparsity);
      levels.push_back(task.name());
    }
    previous = std::move(levels);
  }
  if (job.has_finetune()) {
    then(v1::STAGE_FINETUNE, job.ranks(), job.finetune().steps());
    then(v1::STAGE_EVALUATE);
    then(v1::STAGE_EXPORT);
  }
  return tasks;
}

std::string stage_name(v1::Stage stage) {
  constexpr std::string_view kPrefix = "STAGE_";
  return lower_case(v1::Stage_Name(v1::Stage_IsValid(stage) ? stage : v1::STAGE_UNSPECIFIED).substr(kPrefix.size()));
}

std::string sparsity_label(double sparsity) { return fmt::format("{}", sparsity); }

}  // namespace sla2
