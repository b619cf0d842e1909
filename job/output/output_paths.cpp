#include "job/output/output_paths.h"

#include <algorithm>
#include <ranges>
#include <set>

#include "job/output/shared_tasks.h"

namespace sla2 {

namespace {

OutputPaths::Path of_part(const OutputPaths::Path& folder, const v1::Task& task) {
  return model::is_expert(task.part()) ? folder / task.part() : folder;
}

}  // namespace

OutputPaths::Path OutputPaths::trained_product(const Path& root, const v1::Task& task) {
  if (!task.has_sparsity()) return of_part(root / "pretrained", task);
  return of_part(root / "routers", task) / (sparsity_label(task.sparsity()) + ".safetensors");
}

OutputPaths::OutputPaths(const v1::Job& job, const std::string& variant, const std::string& part)
    : job_(&job),
      root_(variant_folder(job, variant)),
      plan_(tasks_in_use(job, variant)),
      parts_(model_spec(variant_of(job, variant)).parts()),
      part_(part == parts_.back().name ? parts_.back() : parts_.front()) {}

std::vector<OutputPaths> OutputPaths::each_part() const {
  std::vector<OutputPaths> all(parts_.size(), *this);
  for (size_t index = 0; index < all.size(); ++index) all[index].part_ = parts_[index];
  return all;
}

std::vector<v1::Task> OutputPaths::tasks_before(const v1::Task& task) const {
  std::set<std::string> needed;
  const auto add_needs_of = [&](const v1::Task& later) {
    for (const std::string& name : later.after()) {
      if (needs(later, name)) needed.insert(name.substr(0, name.find('@')));
    }
  };
  add_needs_of(task);
  std::vector<v1::Task> tasks;
  for (const v1::Task& earlier : plan_ | std::views::reverse) {
    if (needed.contains(short_name(earlier))) add_needs_of(tasks.emplace_back(earlier));
  }
  return tasks;
}

const v1::Task& OutputPaths::task_of(v1::Stage stage) const {
  const auto is_meant = [&](const v1::Task& task) {
    return task.stage() == stage && (task.part().empty() || task.part() == part_.name);
  };
  return plan_.at(std::ranges::find_if(plan_, is_meant) - plan_.begin());
}

OutputPaths::Path OutputPaths::checkpoints(const v1::Task& task) const {
  return task.stage() == v1::STAGE_FINETUNE ? of_part(root_of(task) / "checkpoints", task)
                                            : folder(task) / "checkpoints";
}

OutputPaths::Path OutputPaths::product(v1::Stage stage, std::optional<double> sparsity) const {
  v1::Task task;
  task.set_stage(stage);
  task.set_part(part_.name);
  if (sparsity) task.set_sparsity(*sparsity);
  return product(task);
}

OutputPaths::Path OutputPaths::aside(const Path& path) const {
  for (int number = 1;; ++number) {
    Path place = replaced() / fmt::format("{}-{}", number, path.filename().string());
    if (!std::filesystem::exists(std::filesystem::symlink_status(place))) return place;
  }
}

OutputPaths::Path OutputPaths::root_of(const std::string& name) const {
  const auto found = std::ranges::find(plan_, name, short_name);
  return found == plan_.end() ? root_ : root_of(*found);
}

}  // namespace sla2
