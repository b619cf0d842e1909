#include "job/output/given_inputs.h"

#include "base/digest.h"
#include "base/error.h"
#include "base/object_address.h"
#include "job/clips/input_files.h"
#include "job/clips/prompt_list.h"
#include "job/output/checkpoint_folder.h"
#include "job/output/staged_copies.h"
#include "job/output/stored_run.h"
#include "model/files/awaited_parts.h"
#include "model/files/stored_lora.h"
#include "model/files/stored_parts.h"

namespace sla2 {
namespace {

namespace fs = std::filesystem;

v1::Artifact if_there(const std::string& role, const fs::path& location, const fs::path& file,
                      const Artifacts& artifacts) {
  if (fs::exists(file)) return artifacts.input(role, location, {file});
  v1::Artifact gone;
  gone.set_role(role);
  return gone;
}

// Their strengths are as much a part of the weights as their files.
v1::Artifact loras_of(const v1::Model& model, const Artifacts& artifacts) {
  std::vector<fs::path> files;
  std::string strengths;
  for (const v1::GivenLora& lora : model.loras()) {
    std::ranges::copy(model::lora_files(lora.path()), std::back_inserter(files));
    strengths += fmt::format(" {}", lora.strength());
    for (const model::ModelPart& part : model_spec(model).parts()) strengths += is_for(lora, part) ? part.tag(" ") : "";
  }
  v1::Artifact loras = artifacts.input(kLoras, files.front(), files);
  loras.set_digest(digest(loras.digest() + strengths));
  return loras;
}

ArtifactList inputs_at_hand(const v1::Model& model, const Artifacts& artifacts) {
  ArtifactList inputs;
  const auto add = [&](const std::string& role, const std::string& source, model::Part part) {
    if (model::awaits_download(source, part, source == model.base()))
      throw InputError(fmt::format("{} has no {}", source, role));
    const model::PartFiles files(source, part);
    inputs.Add(artifacts.input(role, files.location(), files.all()));
  };
  if (model.has_base()) {
    const std::vector<std::string> sources = transformer_sources(model);
    std::vector<fs::path> files;
    for (const std::string& source : sources)
      std::ranges::copy(model::PartFiles(source, model::Part::kDit).all(), std::back_inserter(files));
    inputs.Add(artifacts.input(kBaseModel, model::PartFiles(sources.front(), model::Part::kDit).location(), files));
  }
  if (!model.loras().empty()) inputs.Add(loras_of(model, artifacts));
  add("text encoder", text_encoder_source(model), model::Part::kTextEncoder);
  if (!model::is_pixels_source(codec_source(model))) add(kVae, codec_source(model), model::Part::kCodec);
  return inputs;
}

}  // namespace

ArtifactList model_inputs(const v1::Model& model, const Artifacts& artifacts) {
  if (!is_address(model.base())) return inputs_at_hand(model, artifacts);
  // An artifact without a path lies at the root.
  const StagedCopies copies(artifacts.locate({}));
  if (!copies.has_model(model.base())) throw InputError(model.base() + " has not been downloaded yet");
  v1::Model staged = model;
  staged.set_base(copies.model(model.base()));
  return inputs_at_hand(staged, artifacts);
}

ArtifactList own_inputs(const v1::Job& job, const v1::Task& task, const Artifacts& artifacts) {
  ArtifactList inputs;
  const v1::Calibrate& calibrate = job.calibrate();
  if (task.stage() == v1::STAGE_CALIBRATE && calibrate.has_recordings()) {
    inputs.Add(artifacts.input("set of recordings", calibrate.recordings(), find_recordings(calibrate.recordings())));
  } else if (task.stage() == v1::STAGE_CALIBRATE && calibrate.has_from()) {
    const fs::path file = holds_a_job(calibrate.from()) ? given_router(job, task).file : fs::path();
    inputs.Add(if_there("router of calibrate.from", file, file, artifacts));
  } else if (const fs::path from = given_checkpoint(job, task); task.stage() == v1::STAGE_FINETUNE && !from.empty()) {
    inputs.Add(if_there("checkpoint of finetune.from", from, from / CheckpointFolder::kManifest, artifacts));
  } else if (const fs::path file = job.evaluate().prompts_file(); task.stage() == v1::STAGE_EVALUATE && !file.empty()) {
    std::vector<fs::path> files{file};
    for (const Prompt& prompt : evaluation_prompts(job, artifacts.storage())) {
      if (!prompt.picture.empty()) files.push_back(prompt.picture);
    }
    inputs.Add(artifacts.input("list of prompts", file, files));
  }
  return inputs;
}

fs::path given_checkpoint(const v1::Job& job, const v1::Task& task) {
  fs::path from = job.finetune().from();
  const fs::path folder = from.parent_path();
  if (!model::is_expert(task.part()) || !model::is_expert(folder.filename().string())) return from;
  return folder.parent_path() / task.part() / from.filename();
}

GivenRouter given_router(const v1::Job& job, const v1::Task& task) {
  const StoredRun source(job.calibrate().from());
  const OutputPaths paths = source.paths();
  return {paths.product(task), OutputPaths::task_folder(paths.owner_of(task), short_name(task)) / OutputPaths::kResult};
}

}  // namespace sla2
