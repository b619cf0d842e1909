#include "job/preflight/confinement.h"

#include "job/output/given_inputs.h"
#include "job/output/stored_run.h"
#include "job/spec/job_model.h"
#include "model/files/part_search.h"
#include "model/files/stored_lora.h"
#include "model/files/stored_parts.h"

namespace sla2 {
namespace {

namespace fs = std::filesystem;

// Every later search for the part lists and opens what this one does, and then reads at the place that it finds.
fs::path check_search(const std::string& source, model::Part part, const StorageRoots& storage) {
  storage.check(source);
  fs::path location = model::locate_part(fs::absolute(source), part, storage);
  storage.check_tree(location);
  return location;
}

// A part may lie beside the path that names it, as the VAE does beside a transformer folder.
void check_part(const std::string& source, model::Part part, const StorageRoots& storage) {
  // What is no path is a name in the operator's own Hugging Face cache.
  if (!fs::exists(source)) return;
  const fs::path location = check_search(source, part, storage);
  // An encoder that its folder only names is in that cache too, or has yet to be downloaded.
  if (part == model::Part::kTextEncoder && model::first_in(location, {"source.json"})) return;
  const model::PartFiles files(source, part);
  for (const std::optional<fs::path>& file : {files.config(), files.shard_index()}) {
    if (file) storage.check(*file);
  }
  for (const fs::path& file : files.weights()) storage.check(file);
  // An export links to what lies beside the tokenizer.
  if (const std::optional<fs::path> tokenizer = files.tokenizer()) storage.check_tree(tokenizer->parent_path());
}

void check_base(const v1::Model& model, const StorageRoots& storage) {
  if (model.has_low_noise()) check_part(model.low_noise(), model::Part::kDit, storage);
  if (!fs::exists(model.base())) return;
  check_search(model.base(), model::Part::kDit, storage);
  const std::vector<std::string> sources = transformer_sources(model);
  for (const std::string& source : sources) check_part(source, model::Part::kDit, storage);
  const fs::path pipeline = model::pipeline_around(sources.front());
  std::vector<fs::path> files{pipeline / model::kPipelineIndex};
  for (size_t part = 0; part < sources.size(); ++part) {
    if (const std::optional<fs::path> router = model::find_router(sources[part])) storage.check(*router);
    std::ranges::copy(model::sampling_files(sources[part]), std::back_inserter(files));
    files.push_back(model::intervals_file_in(pipeline, part));
  }
  for (const fs::path& file : files) {
    if (std::error_code absent; fs::exists(fs::symlink_status(file, absent))) storage.check(file);
  }
}

void check_output_folder(const OutputPaths& paths, const StorageRoots& storage) {
  storage.check(paths.root());
  if (!fs::is_directory(paths.root())) return;
  // An earlier release's export links to the text encoder and the VAE, which may be in that cache, and never reads them
  // back.
  for (const fs::path& entry : fs::directory_iterator(paths.root())) {
    const bool is_checked_below = entry == paths.tasks() || entry.filename() == "variants";
    if (entry != paths.model() && entry != paths.replaced() && !is_checked_below) storage.check_tree(entry);
  }
  for (const char* name : {"sampling.json", model::kPipelineIndex, "scheduler"})
    storage.check_tree(paths.model() / name);
  for (const OutputPaths& part : paths.each_part()) {
    for (const fs::path& path : {part.exported_transformer(), part.exported_router(), part.interval_layers()})
      storage.check_tree(path);
    // It may lie with a variant that the job no longer has, as a router may.
    storage.check_tree(part.pretrained());
  }
  storage.check(paths.replaced());
  for (const fs::path& path : {OutputPaths::digests(paths.root()), paths.changes(), paths.submissions()})
    storage.check_tree(path);
  for (const v1::Task& task : paths.plan()) {
    if (task.has_sparsity()) storage.check(paths.product(task));
    const fs::path folder = paths.folder(task);
    storage.check(folder);
    std::error_code absent;
    for (const fs::path& entry : fs::directory_iterator(folder, absent)) {
      if (entry != paths.attempts(task)) storage.check_tree(entry);
    }
  }
}

}  // namespace

void check_inputs_confined(const v1::Job& job, const StorageRoots& storage) {
  if (!storage.is_confined()) return;
  const std::string& codec = codec_source(job.model());
  check_base(job.model(), storage);
  check_part(text_encoder_source(job.model()), model::Part::kTextEncoder, storage);
  for (const v1::GivenLora& lora : job.model().loras()) {
    for (const fs::path& file : model::lora_files(lora.path())) storage.check(file);
  }
  if (codec != model::kPixelsCodec) check_part(codec, model::Part::kCodec, storage);
  if (job.calibrate().has_recordings()) storage.check_tree(job.calibrate().recordings());
  if (job.evaluate().has_prompts_file()) storage.check(job.evaluate().prompts_file());
  if (job.finetune().has_from()) {
    for (const v1::Task& task : stage_tasks(plan_of(v1::STAGE_FINETUNE), job))
      storage.check_tree(given_checkpoint(job, task));
    if (const std::optional<fs::path> run = run_around(job.finetune().from())) storage.check(*run / OutputPaths::kJob);
  }
  if (const fs::path from = job.calibrate().from(); !from.empty() && holds_a_job(from)) {
    storage.check(from / OutputPaths::kJob);
    for (const v1::Task& task : tasks_of(job, "")) {
      if (!task.has_sparsity()) continue;
      const auto [file, result] = given_router(job, task);
      storage.check(file);
      storage.check(result);
    }
  }
}

void check_draft_confined(const v1::Job& draft, const StorageRoots& storage) {
  if (!storage.is_confined()) return;
  v1::Job models;
  *models.mutable_model() = draft.model();
  check_inputs_confined(models, storage);
  // Which tasks there are is not known yet, so this takes in all that any of them may have left.
  const auto check_run = [](const fs::path& run, const StorageRoots& allowed) {
    for (const char* name : {OutputPaths::kJob, "shared.json", "tasks", "checkpoints", "routers"})
      allowed.check_tree(run / name);
  };
  if (draft.has_output()) check_run(draft.output(), storage.for_writing());
  if (draft.calibrate().has_from()) check_run(draft.calibrate().from(), storage);
  if (!draft.finetune().has_from()) return;
  storage.check_tree(draft.finetune().from());
  if (const std::optional<fs::path> run = run_around(draft.finetune().from())) check_run(*run, storage);
}

void check_confined(const v1::Job& whole_job, const v1::Task& task, const StorageRoots& storage) {
  if (!storage.is_confined()) return;
  const v1::Job& job = variant_of(whole_job, task.variant());
  check_inputs_confined(job, storage);
  // Any task may be the first, which compares the job's own inputs with those that it had.
  if (!task.variant().empty()) check_inputs_confined(whole_job, storage);
  const StorageRoots writable = storage.for_writing();
  if (job.has_data()) writable.check_tree(job.data().cache());
  if (task.stage() == v1::STAGE_PREPARE)
    storage.check_tree(job.data().has_prompts() ? job.data().prompts() : job.data().path());

  // Every task writes the report, which reads all variants' results.
  check_output_folder({whole_job, ""}, writable);
  for (const v1::Job& variant : whole_job.variants()) check_output_folder({whole_job, variant.name()}, writable);
}

}  // namespace sla2
