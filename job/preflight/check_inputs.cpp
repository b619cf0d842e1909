#include "job/preflight/check_inputs.h"

#include <fmt/core.h>

#include <functional>

#include "base/error.h"
#include "base/text.h"
#include "job/clips/clip_list.h"
#include "job/clips/input_files.h"
#include "job/output/output_folder.h"
#include "job/spec/job_model.h"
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
  const std::optional<double> trained = model::read_sampling(job.model().base()).trained_guidance;
  if (!trained) return;
  const auto refuse_if = [&](bool guides, const char* key) {
    if (guides)
      throw InputError(fmt::format("it has guidance of {} trained in, and takes no more; remove {}", *trained, key));
  };
  refuse_if(trains_guidance(job), "finetune.guidance");
  refuse_if(job.model().sampling().guidance() > 1, "model.sampling.guidance");
  refuse_if(job.evaluate().guidance() > 1, "evaluate.guidance");
  if (job.has_pretrain() || (job.has_finetune() && !distills(job))) {
    throw InputError("the diffusion loss would train its guidance out again; train it by finetune.objective: distill");
  }
}

bool has_same_inputs(const v1::Job& job, const v1::Job& variant) {
  return variant.model().SerializeAsString() == job.model().SerializeAsString() &&
         variant.data().SerializeAsString() == job.data().SerializeAsString() &&
         variant.calibrate().recordings() == job.calibrate().recordings() &&
         variant.evaluate().guidance() == job.evaluate().guidance() &&
         trains_guidance(variant) == trains_guidance(job) && distills(variant) == distills(job) &&
         variant.has_pretrain() == job.has_pretrain();
}

}  // namespace

void check_inputs(const v1::Job& job, Faults faults) {
  const auto check = [&](const char* key, bool is_given, const std::function<void()>& look) {
    try {
      if (is_given) look();
    } catch (const InputError& error) {
      faults.add(key, error.what());
    }
  };
  const v1::Model& model = job.model();
  const std::string& recordings = job.calibrate().recordings();
  check("output", true, [&] { check_output(job); });
  bool has_transformer = !model.has_base();
  check("model.base", model.has_base(), [&] {
    transformer_config(model);
    base_router_settings(model);
    check_trained_guidance(job);
    has_transformer = true;
  });
  check("model.vae", job.has_model() && has_transformer, [&] { check_codec(model, /*must_load=*/false); });
  check("model.text_encoder", job.has_model() && has_transformer,
        [&] { check_text_encoder(model, /*must_load=*/false); });
  bool can_list = !job.data().has_encoding();
  check("data.encoding", job.data().has_encoding(), [&] {
    check_code_page(job.data().encoding());
    can_list = true;
  });
  check(job.data().has_prompts() ? "data.prompts" : "data.path", job.has_data() && can_list, [&] {
    if (const std::string refusal = find_clips(job).refusal(); !refusal.empty()) throw InputError(refusal);
  });
  check("data.cache", job.has_data() && fs::path(job.data().cache()).parent_path() != job.output(),
        [&] { check_writable(job.data().cache()); });
  check("calibrate.recordings", !recordings.empty(),
        [&] { require_two(find_recordings(recordings).size(), recordings, "recordings (.safetensors)"); });
  for (const v1::Job& variant : job.variants()) {
    check(("variants." + variant.name()).c_str(), true,
          [&] { has_same_inputs(job, variant) ? check_output(variant) : check_inputs(variant, Faults()); });
  }
  faults.throw_if_any();
}

}  // namespace sla2
