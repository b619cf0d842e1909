#pragma once

#include <fmt/core.h>

#include <filesystem>

#include "job/plan/plan.h"
#include "model/files/part_files.h"
#include "model/files/stored_sampling.h"
#include "sla2/v1/task.pb.h"

namespace sla2 {

/// Where the files of a job, or of one of its variants, lie. docs/formats.md describes each. What a variant shares lies
/// with the task that makes it.
class OutputPaths {
 public:
  using Path = std::filesystem::path;

  static constexpr const char* kJob = "job.json";
  static constexpr const char* kResult = "result.json";
  static constexpr const char* kPartialResult = "partial.json";
  static constexpr const char* kPreview = "preview.json";
  static constexpr const char* kDataset = "dataset.json";
  static constexpr const char* kSplit = "split.json";
  static constexpr const char* kAttempts = "attempts";
  static Path task_folder(const Path& root, const std::string& short_name) { return root / "tasks" / short_name; }
  /// Where a task's attempts fence each other off. Unlike the constructor, this reads no file.
  static Path attempts_folder(const v1::Job& job, const v1::Task& task) {
    return task_folder(variant_folder(job, task.variant()), short_name(task)) / kAttempts;
  }
  /// Of a task that variants may share.
  static Path trained_product(const Path& root, const v1::Task& task);

  /// `job` must outlive this. What each part of the model has for itself is that of `part`, or else of the first.
  OutputPaths(const v1::Job& job, const std::string& variant, const std::string& part = "");

  const model::ModelPart& part() const { return part_; }
  /// The same folder, for each part in turn.
  std::vector<OutputPaths> each_part() const;

  /// The tasks whose results these are.
  const std::vector<v1::Task>& plan() const { return plan_; }
  /// Those of them that a task needs, and those that these need in turn.
  std::vector<v1::Task> tasks_before(const v1::Task& task) const;
  /// This part's, or the whole model's, in a stage that has one.
  const v1::Task& task_of(v1::Stage stage) const;

  const Path& root() const { return root_; }

  Path job() const { return root_ / kJob; }
  Path metrics() const { return root_ / "metrics.jsonl"; }
  Path report_json() const { return root_ / "report.json"; }
  Path report_html() const { return root_ / "report.html"; }
  Path model() const { return root_ / "model"; }
  Path single_file() const { return root_ / ("transformer" + part_.tag("_") + ".safetensors"); }
  Path lora() const { return root_ / ("lora" + part_.tag("_") + ".safetensors"); }
  Path comfyui() const { return root_ / "comfyui"; }
  Path exported_transformer() const { return model::transformer_folder(model(), part_.index()); }
  Path exported_router() const { return model::router_file_in(model(), part_.index()).parent_path(); }
  /// What only a few-step model has.
  Path interval_layers() const { return model::intervals_file_in(model(), part_.index()); }
  Path tasks() const { return root_ / "tasks"; }
  Path vbench() const { return root_ / "vbench"; }
  Path samples() const { return root_ / "samples"; }
  Path previews() const { return root_ / "previews"; }
  Path preview(int64_t step) const { return previews() / fmt::format("step-{:06}", step); }
  /// What a task would otherwise have overwritten.
  Path replaced() const { return root_ / "replaced"; }
  /// A free name there.
  Path aside(const Path& path) const;
  static Path digests(const Path& root) { return root / "tasks" / "digests"; }
  Path changes() const { return tasks() / "changes.json"; }
  /// Has an empty file for each submission whose changes have been applied.
  Path submissions() const { return tasks() / "submissions"; }

  /// A prompt's video from the "base" or the "tuned" model, from the root.
  static Path sample(int index, const std::string& model) {
    return Path("samples") / (std::to_string(index + 1) + "-" + model + ".mp4");
  }
  Path vbench_video(int index, const std::string& model) const {
    return vbench() / model / (std::to_string(index + 1) + ".mp4");
  }
  Path base_latents(int index) const {
    return tasks() / "evaluate" / (std::to_string(index + 1) + "-base.safetensors");
  }

  Path dataset() const { return task_folder(root_of("prepare"), "prepare") / kDataset; }
  Path pretrained() const { return product(v1::STAGE_PRETRAIN, {}); }
  Path router(double sparsity) const { return product(v1::STAGE_CALIBRATE, sparsity); }
  /// That one of these two which a task makes, and the folder of the variant that has it.
  Path product(const v1::Task& task) const { return trained_product(owner_of(task), task); }
  Path owner_of(const v1::Task& task) const { return root_of(short_name(task)); }

  /// All variants' are in the job's own folder, so that TensorBoard shows them together.
  Path tensorboard(const v1::Task& task) const { return Path(job_->output()) / "tensorboard" / task.name(); }
  Path folder(const v1::Task& task) const { return task_folder(root_of(task), short_name(task)); }
  Path attempts(const v1::Task& task) const { return folder(task) / kAttempts; }
  Path steps(const v1::Task& task) const { return folder(task) / "steps.jsonl"; }
  Path activity(const v1::Task& task) const { return folder(task) / "activity.json"; }
  Path cost(const v1::Task& task) const { return folder(task) / "cost.json"; }
  Path partial_result(const v1::Task& task) const { return folder(task) / kPartialResult; }
  Path result(const v1::Task& task) const { return folder(task) / kResult; }
  Path checkpoints(const v1::Task& task) const;

 private:
  Path product(v1::Stage stage, std::optional<double> sparsity) const;
  Path root_of(const v1::Task& task) const { return variant_folder(*job_, task.variant()); }
  Path root_of(const std::string& name) const;

  const v1::Job* job_;
  Path root_;
  std::vector<v1::Task> plan_;
  std::vector<model::ModelPart> parts_;
  model::ModelPart part_;
};

}  // namespace sla2
