#include "job/preflight/check_inputs.h"

#include <fmt/core.h>
#include <spdlog/spdlog.h>

#include <algorithm>
#include <functional>

#include "base/error.h"
#include "base/input_limit.h"
#include "base/object_address.h"
#include "base/text.h"
#include "job/clips/clip_list.h"
#include "job/clips/input_files.h"
#include "job/clips/prompt_list.h"
#include "job/clips/set_size.h"
#include "job/output/checkpoint_folder.h"
#include "job/output/given_inputs.h"
#include "job/output/output_folder.h"
#include "job/output/stored_run.h"
#include "job/preflight/check_base.h"
#include "job/preflight/remote_inputs.h"
#include "job/spec/job_model.h"
#include "model/files/stored_dit.h"
#include "model/files/stored_sampling.h"

namespace sla2 {
namespace {

namespace fs = std::filesystem;

void require_two(size_t count, const std::string& folder, const char* things) {
  if (count >= 2) return;
  throw InputError(fmt::format("{} holds {} {}; a job needs one to train on and one to hold out", folder,
                               count == 0 ? "no" : "just one of the", things));
}

void check_trained_guidance(const v1::Job& job) {
  const model::StoredSampling stored = model::read_sampling(job.model().base());
  if (stored.sampler.intervals)
    throw InputError(
        "it is a few-step model, which can neither teach nor be trained further; give the base of its job");
  const std::optional<double> trained = stored.trained_guidance;
  if (!trained) return;
  const auto refuse_if = [&](bool guides, const char* key) {
    if (guides)
      throw InputError(fmt::format("it has guidance of {} trained in, and takes no more; remove {}", *trained, key));
  };
  refuse_if(job.finetune().guidance() > 1, "finetune.guidance");
  refuse_if(job.model().sampling().guidance() > 1, "model.sampling.guidance");
  refuse_if(job.few_step().guidance() > 1, "few_step.guidance");
  refuse_if(job.evaluate().guidance() > 1, "evaluate.guidance");
  if (job.has_pretrain() || (job.has_finetune() && !distills(job))) {
    throw InputError("the diffusion loss would train its guidance out again; train it by finetune.objective: distill");
  }
}

// The job that this one went on from may have been deleted since. review() says whether it is needed again.
v1::Job as_it_began(const v1::Job& job) { return holds_a_job(job.output()) ? stored_job(job.output()) : v1::Job(); }

void check_given_routers(const v1::Job& job) {
  const std::string& from = job.calibrate().from();
  if (!holds_a_job(from) && from == as_it_began(job).calibrate().from()) return;
  if (std::error_code absent; fs::equivalent(from, job.output(), absent))
    throw InputError("it is this job's own folder");
  for (const v1::Task& task : tasks_of(job, "")) {
    if (task.stage() != v1::STAGE_CALIBRATE) continue;
    const auto [file, result] = given_router(job, task);
    if (!fs::exists(file) || !fs::exists(result))
      throw InputError(fmt::format("{} has no finished router for {}", job.calibrate().from(), task.sparsity()));
    if (model::parse_router_metadata(model::index_safetensors(file).metadata, file).scheme != scheme_of(job))
      throw InputError(file.string() + " is for another kind of attention than this job's");
    model::check_router_file(file, transformer_config(job.model()));
  }
}

void check_starting_checkpoint(const v1::Job& job, const v1::Task& task) {
  const fs::path from = given_checkpoint(job, task);
  if (!fs::exists(from) && job.finetune().from() == as_it_began(job).finetune().from()) return;
  if (!fs::exists(from / CheckpointFolder::kManifest) || step_of(from) == 0)
    throw InputError(from.string() + " is no checkpoint; give a folder such as runs/other/checkpoints/step-000100");
  if (from.parent_path().parent_path().filename().string().starts_with("few_step") &&
      from.parent_path().parent_path().parent_path().filename() == "tasks")
    throw InputError("it is of stage 3, whose model predicts no plain velocity; give a checkpoint of finetune");
  if (model::is_expert(task.part()) != model::is_expert(from.parent_path().filename().string()))
    throw InputError(
        "a model with two experts can go on only from such a model, and one without only from one without");
  const std::optional<fs::path> run = run_around(from);
  if (!run) return;
  if (std::error_code absent; fs::equivalent(*run, job.output(), absent))
    throw InputError("it is of this job; to go back to it, give --from-step");
  const v1::Job source = stored_job(*run);
  if (job.finetune().has_lora() &&
      (!source.finetune().has_lora() || source.finetune().lora().rank() != job.finetune().lora().rank())) {
    throw InputError(
        "LoRA can go on only from LoRA of its own rank; `sla2 export` that checkpoint, and give it as model.base");
  }
}

// Listing clips and reading weights are slow, and most variants have those of the job, which has been `checked`.
std::set<std::string> check_files(const v1::Job& job, const v1::Job& checked, Faults faults,
                                  const StorageRoots& storage) {
  const bool with_clips = job.data().SerializeAsString() != checked.data().SerializeAsString();
  const bool with_weights = job.model().SerializeAsString() != checked.model().SerializeAsString();
  const auto check = [&](const char* key, bool is_given, const std::function<void()>& look) {
    try {
      if (is_given) look();
    } catch (const TooLargeToHold& error) {
      spdlog::info("{} is left for the workers to check: {}", key, error.what());
    } catch (const InputError& error) {
      faults.add(key, error.what());
    }
  };
  const v1::Model& model = job.model();
  const std::string& recordings = job.calibrate().recordings();
  check("output", true, [&] { check_output(job); });
  std::set<std::string> doubts;
  bool has_transformer = !model.has_base();
  check("model.base", model.has_base(), [&] {
    if (with_weights) doubts = check_base(model);
    if (std::error_code absent; fs::equivalent(model.base(), OutputPaths(job, "").model(), absent))
      throw InputError("it is this job's own export, which the job would replace; choose another output folder");
    check_trained_guidance(job);
    has_transformer = true;
  });
  const auto needs_experts = [&](const char* key, bool is_given) {
    if (is_given && has_transformer && !model_spec(job).has_experts())
      faults.add(key, "this key is for a model with two experts, and this is " + model_spec(job).title);
  };
  needs_experts("model.boundary", model.has_boundary());
  needs_experts("model.sampling.low_noise_guidance", model.sampling().has_low_noise_guidance());
  needs_experts("model.loras", std::ranges::any_of(model.loras(), &v1::GivenLora::has_expert));
  for (const v1::GivenLora& lora : model.loras())
    check("model.loras", with_weights && has_transformer, [&] { check_lora(model, lora); });
  check("model.vae", with_weights && has_transformer, [&] { check_codec(model, /*must_load=*/false); });
  check("model.text_encoder", with_weights && has_transformer, [&] { check_text_encoder(model, /*must_load=*/false); });
  bool can_list = !job.data().has_encoding();
  check("data.encoding", job.data().has_encoding(), [&] {
    check_code_page(job.data().encoding());
    can_list = true;
  });
  check(job.data().has_prompts() ? "data.prompts" : "data.path", with_clips && can_list, [&] {
    if (is_address(job.data().path())) return check_stored_clips(job.data().path());
    // A coordinator has little memory, and the job's first task lists the clips anyway.
    if (storage.is_confined() && is_large_set(job.data().has_prompts() ? job.data().prompts() : job.data().path()))
      return;
    if (const std::string refusal = find_clips(job, storage).refusal(); !refusal.empty()) throw InputError(refusal);
  });
  check("data.cache", job.has_data() && fs::path(job.data().cache()).parent_path() != job.output(),
        [&] { check_writable(job.data().cache()); });
  check("calibrate.recordings", !recordings.empty(),
        [&] { require_two(find_recordings(recordings).size(), recordings, "recordings (.safetensors)"); });
  check("calibrate.from", job.calibrate().has_from() && has_transformer, [&] { check_given_routers(job); });
  check("finetune.from", job.finetune().has_from(), [&] {
    for (const v1::Task& task : stage_tasks(plan_of(v1::STAGE_FINETUNE), job)) check_starting_checkpoint(job, task);
  });
  check("evaluate.prompts_file", job.evaluate().has_prompts_file(), [&] { evaluation_prompts(job, storage); });
  // Each variant would repeat the job's own faults.
  faults.throw_if_any();
  for (const v1::Job& variant : job.variants()) {
    check(("variants." + variant.name()).c_str(), true, [&] { doubts.merge(check_files(variant, job, {}, storage)); });
  }
  faults.throw_if_any();
  return doubts;
}

}  // namespace

std::set<std::string> check_inputs(const v1::Job& job, Faults faults, const StorageRoots& storage) {
  std::set<std::string> doubts = check_files(job, /*checked=*/{}, faults, storage);
  check_destinations(job, std::move(faults), storage);
  return doubts;
}

}  // namespace sla2
