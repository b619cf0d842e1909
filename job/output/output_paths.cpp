#include "job/output/output_paths.h"

#include <algorithm>
#include <ranges>
#include <set>

#include "job/output/shared_tasks.h"

namespace sla2 {

OutputPaths::OutputPaths(const v1::Job& job, const std::string& variant)
    : job_(&job), root_(variant_folder(job, variant)), plan_(tasks_in_use(job, variant)) {}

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
  return plan_.at(std::ranges::find(plan_, stage, &v1::Task::stage) - plan_.begin());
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
