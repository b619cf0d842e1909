#include "job/preflight/files_of_input.h"

#include <spdlog/spdlog.h>

#include <algorithm>

#include "base/error.h"
#include "base/paths.h"
#include "base/text.h"
#include "job/clips/clip_list.h"
#include "job/clips/input_files.h"
#include "job/clips/prompt_list.h"
#include "job/output/stored_run.h"
#include "job/spec/job_model.h"
#include "model/files/stored_lora.h"
#include "model/files/stored_model.h"

namespace sla2 {
namespace {

namespace fs = std::filesystem;

std::vector<fs::path> entries_of(const fs::path& folder) {
  std::error_code absent;
  return {fs::directory_iterator(folder, absent), {}};
}

class Gatherer {
 public:
  explicit Gatherer(const v1::Job& job) : job_(job) {}

  /// A file, or all that is below a folder. What is not there is for the job's check to report.
  void add(const fs::path& path, const std::vector<fs::path>& excluded = {}) {
    std::error_code absent;
    if (fs::is_regular_file(path, absent)) files.insert(path.lexically_normal());
    if (!fs::is_directory(path, absent)) return;
    for (const Folder& folder : walk_folders(path, excluded, {})) {
      for (const fs::path& name : folder.files) add(folder.path / name);
    }
  }

  void add_base(const fs::path& base) {
    const v1::Model& model = job_.model();
    std::vector<fs::path> replaced;
    for (const auto& [part, is_given] : {std::pair(model::Part::kTextEncoder, model.has_text_encoder()),
                                         std::pair(model::Part::kCodec, model.has_vae())}) {
      if (is_given) {
        replaced.push_back(base / (part == model::Part::kCodec ? "vae" : "text_encoder"));
      } else {
        add_part(base, part);
      }
    }
    // A second expert that has its own key is that key's to bring.
    for (const std::string& source : model.has_low_noise() ? std::vector{base.string()} : transformer_sources(model))
      add_transformer(source, replaced);
  }

  void add_transformer(const fs::path& source, const std::vector<fs::path>& excluded = {}) {
    add_part(source, model::Part::kDit);
    if (const std::optional<fs::path> router = model::find_router(source)) add(router->parent_path());
    const fs::path pipeline = model::pipeline_around(source);
    if (!lies_in(source, pipeline) || fs::is_directory(source)) add(pipeline, excluded);
  }

  void add_part(const fs::path& source, model::Part part) {
    const model::PartFiles found(source, part);
    if (found.named_in()) return add(*found.named_in());
    // Where a model has no such part, its location is the folder around the model.
    if (found.location() != source && lies_in(source, found.location())) return;
    add(found.location());
    if (!fs::is_directory(found.location())) {
      for (const fs::path& shard : found.weights()) add(shard);
    }
    for (const std::optional<fs::path>& file : {found.config(), found.shard_index()}) {
      if (file) add(*file);
    }
    if (const std::optional<fs::path> tokenizer = found.tokenizer()) {
      for (const char* name : {"spiece.model", "tokenizer.json", "tokenizer_config.json", "special_tokens_map.json"})
        add(tokenizer->parent_path() / name);
    }
  }

  void add_clips(const fs::path& path) {
    add(path, {job_.data().cache(), job_.output()});
    const fs::path folder = fs::is_directory(path) ? path : path.parent_path();
    // A list of clips has its captions in a second list.
    for (const fs::path& file : entries_of(folder)) {
      if (lower_case(path.extension()) == ".txt" && lower_case(file.extension()) == ".txt") add(file);
    }
    int outside = 0;
    for (const ListedClip& clip : find_clips(job_).clips) {
      add(clip.file);
      if (clip.fault.empty() && !lies_in(clip.file, folder)) ++outside;
    }
    if (outside == 0) return;
    spdlog::warn("{} of the clips lie outside {}; the cluster finds only those that the table names by relative paths",
                 outside, printable(folder.string()));
  }

  void add_prompts(const fs::path& file) {
    add(file);
    try {
      for (const Prompt& prompt : read_prompts(file, model::PictureInput::kFirstFrame, job_.data().encoding()))
        add(prompt.picture);
    } catch (const InputError& error) {
      // For a model that takes no pictures, the list may yet be sound.
      spdlog::debug("{}", error.what());
    }
  }

  /// A variant's routers may lie with the job, or with another variant.
  void add_routers(const fs::path& run) {
    const bool is_variant = run.parent_path().filename() == "variants" && holds_a_job(run.parent_path().parent_path());
    const fs::path root = is_variant ? run.parent_path().parent_path() : run;
    std::vector<fs::path> folders = entries_of(root / "variants");
    folders.push_back(root);
    for (const fs::path& folder : folders) {
      for (const char* name : {OutputPaths::kJob, "shared.json", "routers"}) add(folder / name);
      for (const fs::path& task : entries_of(folder / "tasks")) add(task / OutputPaths::kResult);
    }
  }

  void add_checkpoint(const fs::path& checkpoint) {
    add(checkpoint);
    if (model::is_expert(checkpoint.parent_path().filename().string())) {
      for (const fs::path& expert : entries_of(checkpoint.parent_path().parent_path()))
        add(expert / checkpoint.filename());
    }
    // The run is found where the checkpoint really lies, and has to keep its place from the path that was given.
    if (const std::optional<fs::path> run = run_around(checkpoint))
      add_routers((checkpoint / run->lexically_relative(fs::canonical(checkpoint))).lexically_normal().parent_path());
  }

  std::set<fs::path> files;

 private:
  const v1::Job& job_;
};

}  // namespace

std::set<fs::path> files_of_input(const PathKey& input) {
  const auto& [job, key, rule, path] = input;
  Gatherer gatherer(job);
  if (key == "model.base") {
    gatherer.add_base(path);
  } else if (key == "model.low_noise") {
    gatherer.add_transformer(path);
  } else if (key == "model.text_encoder" || key == "model.vae") {
    gatherer.add_part(path, key == "model.vae" ? model::Part::kCodec : model::Part::kTextEncoder);
  } else if (key == "model.loras.path") {
    for (const fs::path& file : model::lora_files(path)) gatherer.add(file);
  } else if (key == "data.path") {
    gatherer.add_clips(path);
  } else if (key == "data.prompts" || key == "evaluate.prompts_file") {
    gatherer.add_prompts(path);
  } else if (key == "calibrate.from") {
    gatherer.add_routers(path);
  } else if (key == "finetune.from") {
    gatherer.add_checkpoint(path);
  } else {
    gatherer.add(path);
  }
  return std::move(gatherer.files);
}

}  // namespace sla2
