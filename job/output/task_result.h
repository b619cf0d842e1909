#pragma once

#include <optional>
#include <vector>

#include "job/output/artifacts.h"
#include "job/output/fence.h"
#include "sla2/v1/report.pb.h"

namespace sla2 {

/// A file or folder that a task publishes.
struct Product {
  std::filesystem::path path;
  /// Without, its files only have to be there.
  bool has_digests = true;
};

/// A task's stored result, with what that was made from and what was published with it. It decides, for every stage,
/// whether earlier work stands. For rank 0 alone.
class TaskResult {
 public:
  /// All must outlive this.
  TaskResult(const v1::Task& task, const OutputPaths& paths, const Artifacts& artifacts, const Fence& fence)
      : task_(task), paths_(paths), artifacts_(artifacts), fence_(fence) {}

  /// Reads what earlier attempts have stored, and says whether one finished. A result of other inputs is withdrawn if
  /// it holds no training. Throws InputError if it does, or if the results of the tasks before this one do not hold.
  bool open(ArtifactList inputs);
  const v1::Provenance& origin() const { return origin_; }
  /// Throws InputError unless training with these inputs can go on with the present ones.
  void require_same_inputs(const v1::Provenance& recorded) const;

  /// Whether the path is there, and as an earlier attempt with these inputs left it.
  bool is_whole(const std::filesystem::path& path) const;
  /// Whether all that the result was published with is whole, and these are there. The log names what is not.
  bool has_all(const std::vector<Product>& products) const;

  /// Marks the task as unfinished. If it trains, what was made of its result is withdrawn.
  void reopen() const;
  /// For a long task without steps: stores what it has so far, and gives that back to a later attempt.
  void keep(v1::Report partial) const;
  const std::optional<v1::Report>& kept() const { return earlier_; }
  /// Moves a draft into place. Whatever is there is set aside.
  void publish(const std::filesystem::path& draft, const std::filesystem::path& destination) const;
  void set_aside(const std::filesystem::path& path) const;
  /// Stores the task's part of the report, which marks it as finished.
  void finish(v1::Report result, const std::vector<Product>& products) const;

 private:
  void check_tasks_before() const;
  void withdraw(const v1::Task& task) const;
  void store(v1::Report report, const ArtifactList& products, const std::filesystem::path& path) const;

  const v1::Task& task_;
  const OutputPaths& paths_;
  const Artifacts& artifacts_;
  const Fence& fence_;
  v1::Provenance origin_;
  std::optional<v1::Report> earlier_;
};

/// A task's result, or else what it has so far.
std::optional<v1::Report> latest_result(const OutputPaths& paths, const v1::Task& task);

/// A sentence for each of the model folder's weights and routers that is not as the export with this result left it.
std::vector<std::string> faults_of_export(const OutputPaths& paths, const Artifacts& artifacts,
                                          const v1::Report& result);

}  // namespace sla2
