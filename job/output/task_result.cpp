#include "job/output/task_result.h"

#include <spdlog/spdlog.h>

#include <algorithm>

#include "base/digest.h"
#include "base/error.h"
#include "base/text.h"
#include "job/output/report_json.h"
#include "job/output/task_files.h"

namespace sla2 {
namespace {

namespace fs = std::filesystem;

const v1::Artifact* find_changed_or_gone(const v1::Provenance& recorded, const v1::Provenance& present) {
  for (const v1::Artifact& input : recorded.inputs()) {
    if (find_role(present.inputs(), input.role()) == nullptr) return &input;
  }
  return find_changed(recorded.inputs(), present.inputs());
}

}  // namespace

bool TaskResult::open(ArtifactList inputs) {
  *origin_.mutable_inputs() = std::move(inputs);
  check_tasks_before();
  earlier_ = latest_result(paths_, task_);
  if (!earlier_) return false;
  if (task_.steps() > 0) {
    require_same_inputs(earlier_->provenance());
  } else if (const v1::Artifact* changed = find_changed_or_gone(earlier_->provenance(), origin_)) {
    if (task_.stage() != v1::STAGE_PREPARE) {
      spdlog::warn("{} runs again, since this has changed: {}", task_.name(), artifacts_.describe(*changed));
    }
    withdraw(task_);
    earlier_.reset();
  }
  return fs::exists(paths_.result(task_));
}

// They were checked when their own turn came, which may be days ago.
void TaskResult::check_tasks_before() const {
  for (const v1::Task& earlier : paths_.tasks_before(task_)) {
    const v1::Provenance recorded = read_result(paths_.result(earlier)).value_or(v1::Report()).provenance();
    std::vector<std::string> faults;
    // The others' results are checked as they are read.
    if (plan_of(earlier.stage()).is_shared) faults = artifacts_.faults(recorded.products(), {});
    if (!faults.empty()) faults.front() += "; remove it if it is there";
    if (const v1::Artifact* changed = find_changed(recorded.inputs(), origin_.inputs())) {
      faults.push_back(artifacts_.describe(*changed) + ", has changed; put it back");
    }
    if (faults.empty()) continue;
    throw InputError(fmt::format("since {} finished, {}, and run the job again", earlier.name(), faults.front()));
  }
}

void TaskResult::require_same_inputs(const v1::Provenance& recorded) const {
  const v1::Artifact* changed = find_changed_or_gone(recorded, origin_);
  if (changed == nullptr) return;
  throw InputError(
      fmt::format("{}, has changed since {} was trained with it; put the earlier one back, or train again with "
                  "--from-step 0 --discard",
                  artifacts_.describe(*changed), task_.name()));
}

bool TaskResult::is_whole(const fs::path& path) const {
  if (!earlier_ || !fs::exists(path)) return false;
  const ArtifactList& products = earlier_->provenance().products();
  // An unfinished task has listed nothing yet, and an earlier release never did.
  return products.empty() || (artifacts_.lists(products, path) && artifacts_.faults(products, path).empty());
}

bool TaskResult::has_all(const std::vector<Product>& products) const {
  std::vector<std::string> faults;
  for (const Product& product : products) {
    if (!fs::exists(product.path)) {
      faults.push_back(printable(product.path.string()) + " is missing");
    } else if (faults.empty()) {
      faults = artifacts_.faults(earlier_->provenance().products(), product.path);
      if (faults.empty() && !is_whole(product.path))
        faults = {printable(product.path.string()) + " is not this task's"};
    }
  }
  if (!faults.empty()) spdlog::warn("{}, so {} makes it again", faults.front(), task_.name());
  return faults.empty();
}

void TaskResult::reopen() const {
  for (const v1::Task& later : paths_.plan()) {
    const bool is_next = std::ranges::any_of(
        later.after(), [&](const std::string& name) { return name.substr(0, name.find('@')) == short_name(task_); });
    if (task_.steps() > 0 && later.steps() == 0 && is_next) withdraw(later);
  }
  if (fs::exists(paths_.result(task_))) fence_.publish(paths_.result(task_), paths_.partial_result(task_));
}

void TaskResult::withdraw(const v1::Task& task) const {
  for (const fs::path& path : {paths_.partial_result(task), paths_.result(task)}) {
    if (fs::exists(path)) fence_.remove(path);
  }
}

void TaskResult::keep(v1::Report partial) const {
  store(std::move(partial), earlier_ ? earlier_->provenance().products() : ArtifactList(),
        paths_.partial_result(task_));
}

void TaskResult::publish(const fs::path& draft, const fs::path& destination) const {
  const bool is_the_same = fs::is_regular_file(destination) && digest_file(destination) == digest_file(draft);
  if (fs::exists(fs::symlink_status(destination)) && !is_the_same) set_aside(destination);
  fence_.publish(draft, destination);
}

void TaskResult::set_aside(const fs::path& path) const {
  const fs::path aside = paths_.aside(path);
  fence_.publish(path, aside);
  spdlog::warn("moved {} to {}, which may be deleted", printable(path.string()), printable(aside.string()));
}

void TaskResult::finish(v1::Report result, const std::vector<Product>& products) const {
  ArtifactList files;
  for (const Product& product : products) artifacts_.add_products(product.path, product.has_digests, files);
  // Later tasks may have been trained with an earlier form of a product, so that stays valid if it is put back.
  if (earlier_ && task_.steps() > 0 && plan_of(task_.stage()).is_shared) {
    for (const v1::Artifact& product : earlier_->provenance().products()) {
      if (std::ranges::count(files, product.digest(), &v1::Artifact::digest) == 0) *files.Add() = product;
    }
  }
  store(std::move(result), files, paths_.partial_result(task_));
  fence_.publish(paths_.partial_result(task_), paths_.result(task_));
}

void TaskResult::store(v1::Report report, const ArtifactList& products, const fs::path& path) const {
  report.set_format_version(kResultVersion);
  *report.mutable_provenance() = origin_;
  *report.mutable_provenance()->mutable_products() = products;
  fence_.write(path, report_json(report));
}

std::optional<v1::Report> latest_result(const OutputPaths& paths, const v1::Task& task) {
  std::optional<v1::Report> result = read_result(paths.result(task));
  return result ? result : read_result(paths.partial_result(task));
}

std::vector<std::string> faults_of_export(const OutputPaths& paths, const Artifacts& artifacts,
                                          const v1::Report& result) {
  if (!fs::exists(paths.model())) return {printable(paths.model().string()) + " is missing"};
  for (const OutputPaths& part : paths.each_part()) {
    for (const fs::path& path : {part.exported_transformer(), part.exported_router(), part.interval_layers()}) {
      std::vector<std::string> faults = artifacts.faults(result.provenance().products(), path);
      if (!faults.empty()) return faults;
    }
  }
  return {};
}

}  // namespace sla2
