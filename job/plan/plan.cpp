#include "job/plan/plan.h"

#include <fmt/core.h>

#include <algorithm>
#include <map>

namespace sla2 {
namespace {

using Tasks = std::vector<v1::Task>;

// The names of the tasks of the first of these stages that has any. Those of other parts do not count.
std::vector<std::string> first_present(const std::vector<v1::Stage>& stages, const Tasks& tasks,
                                       const std::string& part = "") {
  std::vector<std::string> names;
  for (auto stage = stages.begin(); stage != stages.end() && names.empty(); ++stage) {
    for (const v1::Task& task : tasks) {
      const bool concerns_it = part.empty() || task.part().empty() || task.part() == part;
      if (task.stage() == *stage && concerns_it) names.push_back(task.name());
    }
  }
  return names;
}

// The tasks of the job and of each variant, as far as a given one.
class Planner {
 public:
  Planner(const v1::Job& job, const std::string& last_variant) : job_(job) {
    for (const std::string& variant : variant_names(job)) {
      plans_.push_back(plan(variant));
      if (variant == last_variant) return;
    }
    variant_of(job, last_variant);
  }

  const std::vector<Tasks>& plans() const { return plans_; }

 private:
  Tasks plan(const std::string& variant) const {
    const v1::Job& job = variant_of(job_, variant);
    Tasks tasks;
    for (const StagePlan& stage : stage_plans()) {
      for (v1::Task task : stage_tasks(stage, job)) {
        std::vector<std::string> earlier = first_present(stage.follows, tasks, task.part());
        if (stage.follows_earlier_part)
          std::ranges::move(first_present({stage.stage}, tasks), std::back_inserter(earlier));
        task.set_ranks(stage.takes_a_gang ? job.ranks() : std::max(task.ranks(), 1));
        task.mutable_after()->Assign(earlier.begin(), earlier.end());
        task = as_task_of(variant, std::move(task));
        if (stage.is_shared) task = same_work(task).value_or(task);
        if (stage.stage == v1::STAGE_EVALUATE) reuse_base_evaluation(task, tasks);
        tasks.push_back(std::move(task));
      }
    }
    return tasks;
  }

  bool reads_the_same(const v1::Task& one, const v1::Task& other) const {
    return short_name(one) == short_name(other) &&
           differences_for(one.stage(), variant_of(job_, one.variant()), variant_of(job_, other.variant())).empty();
  }

  std::optional<v1::Task> same_work(const v1::Task& task) const {
    for (const Tasks& plan : plans_) {
      for (const v1::Task& other : plan) {
        if (std::ranges::equal(task.after(), other.after()) && reads_the_same(task, other)) return other;
      }
    }
    return std::nullopt;
  }

  // The base model is what stage 1 would take.
  void reuse_base_evaluation(v1::Task& task, const Tasks& own) const {
    const std::vector<v1::Stage>& makers = plan_of(v1::STAGE_CALIBRATE).follows;
    for (const Tasks& plan : plans_) {
      if (first_present(makers, plan) != first_present(makers, own)) continue;
      for (const v1::Task& other : plan) {
        if (!reads_the_same(task, other)) continue;
        task.add_after(other.name());
        task.add_may_fail(other.name());
        return;
      }
    }
  }

  const v1::Job& job_;
  std::vector<Tasks> plans_;
};

}  // namespace

std::vector<Tasks> plan_waves(const v1::Job& job) {
  const Planner planner(job, variant_names(job).back());
  std::vector<Tasks> waves;
  std::map<std::string, size_t> wave_of;
  for (const Tasks& plan : planner.plans()) {
    for (const v1::Task& task : plan) {
      size_t wave = 0;
      for (const std::string& earlier : task.after()) wave = std::max(wave, wave_of.at(earlier) + 1);
      if (!wave_of.emplace(task.name(), wave).second) continue;
      waves.resize(std::max(waves.size(), wave + 1));
      waves[wave].push_back(task);
    }
  }
  return waves;
}

std::vector<Tasks> plan_rounds(const v1::Job& job, int processes) {
  std::vector<Tasks> rounds;
  for (const Tasks& wave : plan_waves(job)) {
    int idle = 0;
    for (v1::Task task : wave) {
      int taken = plan_of(task.stage()).takes_a_gang ? processes : std::min(task.ranks(), processes);
      while (processes % taken != 0) ++taken;
      if (idle < taken || rounds.back().back().ranks() != taken) {
        rounds.emplace_back();
        idle = processes;
      }
      task.set_ranks(taken);
      rounds.back().push_back(std::move(task));
      idle -= taken;
    }
  }
  return rounds;
}

Tasks plan_tasks(const v1::Job& job) {
  Tasks tasks;
  for (Tasks& wave : plan_waves(job)) std::ranges::move(wave, std::back_inserter(tasks));
  return tasks;
}

Tasks tasks_of(const v1::Job& job, const std::string& variant) { return Planner(job, variant).plans().back(); }

std::optional<v1::Task> base_evaluation(const v1::Job& job, const std::string& variant) {
  const Tasks own = tasks_of(job, variant);
  const auto task = std::ranges::find(own, v1::STAGE_EVALUATE, &v1::Task::stage);
  if (task == own.end() || task->may_fail().empty()) return std::nullopt;
  const Tasks all = plan_tasks(job);
  return *std::ranges::find(all, task->may_fail(0), &v1::Task::name);
}

v1::Task as_task_of(const std::string& variant, v1::Task task) {
  task.set_variant(variant);
  task.set_name(short_name(task) + (variant.empty() ? "" : "@" + variant));
  return task;
}

std::string short_name(const v1::Task& task) {
  return stage_name(task.stage()) + model::ModelPart{task.part()}.tag("-") +
         (task.has_sparsity() ? "-" + sparsity_label(task.sparsity()) : "");
}

bool needs(const v1::Task& task, const std::string& earlier) {
  return std::ranges::count(task.after(), earlier) > std::ranges::count(task.may_fail(), earlier);
}

std::string sparsity_label(double sparsity) { return fmt::format("{}", sparsity); }

}  // namespace sla2
