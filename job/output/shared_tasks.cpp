#include "job/output/shared_tasks.h"

#include <algorithm>
#include <nlohmann/json.hpp>

#include "base/error.h"
#include "base/files.h"
#include "job/output/output_paths.h"
#include "job/output/stored_run.h"
#include "model/files/json_file.h"

namespace sla2 {
namespace {

namespace fs = std::filesystem;
using Owners = std::map<std::string, std::string>;

constexpr int kVersion = 1;
constexpr const char* kFile = "shared.json";

bool has_result(const fs::path& root, const v1::Task& task) {
  const fs::path folder = OutputPaths::task_folder(root, short_name(task));
  return fs::exists(folder / OutputPaths::kResult) || fs::exists(folder / OutputPaths::kPartialResult);
}

// Folders from before the file existed shared tasks whatever their precision.
Owners unrecorded_owners(v1::Job job, const std::string& variant) {
  for (v1::Job& other : *job.mutable_variants()) other.set_precision(job.precision());
  Owners owners;
  for (const v1::Task& task : tasks_of(job, variant)) {
    if (!plan_of(task.stage()).is_shared) continue;
    owners[short_name(task)] = has_result(variant_folder(job, variant), task) ? variant : task.variant();
  }
  return owners;
}

// A coordinator keeps the plans of the jobs that were queued before it was upgraded.
bool is_of_an_earlier_plan(const v1::Job& job, const v1::Task& running) {
  return std::ranges::none_of(tasks_of(job, running.variant()), [&](const v1::Task& task) {
    return task.name() == running.name() && std::ranges::equal(task.after(), running.after());
  });
}

// The owner may since have been deleted, and its name given to other settings.
bool still_serves(const v1::Job& whole_job, const std::string& owner, const v1::Task& task, const v1::Job& job) {
  const fs::path root = variant_folder(whole_job, owner);
  // No task would make it again.
  if (std::ranges::count(variant_names(whole_job), owner) == 0 && !fs::exists(OutputPaths::trained_product(root, task)))
    return false;
  if (!has_result(root, task) || !fs::exists(root / "job.json")) return false;
  const v1::Job stored = stored_job(root);
  for (const StagePlan& plan : stage_plans()) {
    for (const settings::Difference& difference : differences_for(plan.stage, stored, job)) {
      if (!difference.rule.operational() && !is_a_move(difference)) return false;
    }
    if (plan.stage == task.stage()) break;
  }
  return true;
}

}  // namespace

Owners former_owners(const v1::Job& job, const std::string& variant) {
  const fs::path root = variant_folder(job, variant);
  if (variant.empty()) return {};
  if (!fs::exists(root / kFile)) return fs::exists(root / "job.json") ? unrecorded_owners(job, variant) : Owners();
  const model::JsonFile file(root / kFile);
  model::check_format_version(file.path(), file.get<int64_t>("format_version"), kVersion);
  const auto owners = file.get<Owners>("owners");
  for (const auto& [task, owner] : owners) {
    if (owner.starts_with('.') || owner.find('/') != std::string::npos) {
      throw InputError(file.path().string() + " is damaged; remove it");
    }
  }
  return owners;
}

std::vector<v1::Task> tasks_in_use(const v1::Job& job, const std::string& variant) {
  std::vector<v1::Task> tasks = tasks_of(job, variant);
  const Owners owners = former_owners(job, variant);
  for (v1::Task& task : tasks) {
    // Preparing runs each time, and so has to be a task of this plan.
    if (!plan_of(task.stage()).is_shared || task.stage() == v1::STAGE_PREPARE) continue;
    const auto former = owners.find(short_name(task));
    if (former != owners.end() && former->second != task.variant() &&
        still_serves(job, former->second, task, variant_of(job, variant))) {
      task = as_task_of(former->second, task);
    } else if (task.variant() != variant && !task.variant().empty()) {
      const std::vector<v1::Task> its_tasks = tasks_in_use(job, task.variant());
      task = *std::ranges::find(its_tasks, short_name(task), short_name);
    }
  }
  return tasks;
}

void remember_owners(const v1::Job& job, const v1::Task& running) {
  const std::string& variant = running.variant();
  const fs::path path = variant_folder(job, variant) / kFile;
  Owners owners;
  for (const v1::Task& task : tasks_in_use(job, variant)) {
    if (plan_of(task.stage()).is_shared) owners[short_name(task)] = task.variant();
  }
  // Preparing has yet to take the clips' sides over from its former owner.
  const Owners former = running.stage() == v1::STAGE_PREPARE ? former_owners(job, variant) : Owners();
  if (former.contains(short_name(running))) owners[short_name(running)] = former.at(short_name(running));
  if (!fs::exists(path) && is_of_an_earlier_plan(job, running)) owners = unrecorded_owners(job, variant);
  const std::string text = nlohmann::json{{"format_version", kVersion}, {"owners", owners}}.dump(2) + "\n";
  if (fs::exists(path) && read_file(path) == text) return;
  create_folders(path.parent_path());
  write_file(path, text);
}

}  // namespace sla2
