#include "job/spec/job_rules.h"

#include <fmt/format.h>

#include <algorithm>
#include <cmath>

#include "base/error.h"
#include "base/text.h"
#include "job/spec/derived_defaults.h"
#include "job/spec/job_model.h"
#include "job/spec/job_ranks.h"
#include "job/spec/setting_values.h"
#include "job/spec/shape.h"
#include "job/spec/variants.h"
#include "job/spec/yaml_tree.h"
#include "model/spec/geometry.h"

namespace sla2 {
namespace {

using settings::Field;
using settings::Message;
using settings::Value;

constexpr size_t kMaxListLength = 64;
constexpr size_t kMaxNameBytes = 200;
constexpr int kMaxVariants = 32;
constexpr size_t kMaxVariantName = 40;

void set_fallback(Message& message, const Field& field) {
  const std::string& fallback = settings::rule_of(field).fallback();
  const auto add = [&](const std::string& text) {
    settings::add_value(message, field, settings::parse_value(field, text, {}));
  };
  if (fallback.starts_with('[')) {
    const YamlNode list = parse_yaml(fallback, field.full_name());
    for (const YamlNode& element : list.children) add(element.text);
  } else if (!fallback.empty()) {
    add(fallback);
  }
}

void check_values(const Field& field, const std::vector<Value>& values, const std::string& key, Faults& faults) {
  if (values.size() > kMaxListLength) {
    faults.add(key, fmt::format("the list has {} values; the most is {}", values.size(), kMaxListLength));
    return;
  }
  for (auto value = values.begin(); value != values.end(); ++value) {
    try {
      settings::check_value(field, *value);
      if (std::find(values.begin(), value, *value) != value) {
        throw InputError(settings::spell(*value) + " is listed twice; keep one");
      }
    } catch (const InputError& error) {
      faults.add(fmt::format("{}[{}]", key, value - values.begin()), error.what());
    }
  }
}

void apply_field_rules(Message& message, const std::string& path, Faults& faults) {
  const auto& access = *message.GetReflection();
  if (!access.GetUnknownFields(message).empty()) {
    faults.add(path, "the job has a setting that this version does not know; use one version of sla2 throughout");
  }
  for (const Field* field : settings::fields_of(*message.GetDescriptor())) {
    const std::string key = join_keys(path, field->name());
    if (field->message_type() != nullptr && field->is_repeated()) {
      if (std::cmp_greater(access.FieldSize(message, field), kMaxListLength))
        faults.add(key, fmt::format("the list has over {} entries", kMaxListLength));
      for (int i = 0; i < access.FieldSize(message, field); ++i)
        apply_field_rules(*access.MutableRepeatedMessage(&message, field, i), fmt::format("{}[{}]", key, i), faults);
    } else if (field->message_type() != nullptr) {
      if (access.HasField(message, field)) apply_field_rules(*access.MutableMessage(&message, field), key, faults);
    } else if (const std::vector<Value> values = settings::values_of(message, *field); !values.empty()) {
      check_values(*field, values, key, faults);
    } else if (settings::rule_of(*field).required()) {
      faults.add(key, "this key is required; add it");
    } else {
      set_fallback(message, *field);
    }
  }
}

void check_sections(const v1::Job& job, Faults& faults) {
  if (job.calibrate().has_recordings()) {
    for (const char* section : {"model", "data", "pretrain", "finetune", "few_step"}) {
      if (!v1::Job::GetReflection()->HasField(job, v1::Job::descriptor()->FindFieldByName(section))) continue;
      faults.add(section, "a job with calibrate.recordings only calibrates; remove this section, or that key");
    }
  } else {
    if (!job.has_model()) faults.add("model", "this section is missing; add it, with base or new");
    if (!job.has_data()) faults.add("data", "this section is missing; add it, with the path of the clips");
  }
  if (job.calibrate().has_recordings() && job.calibrate().has_from())
    faults.add("calibrate", "from and recordings exclude each other; keep one");
  if (job.evaluate().has_prompts_file() && !job.evaluate().prompts().empty())
    faults.add("evaluate", "prompts and prompts_file exclude each other; keep one");
  for (const auto& [section, is_given] :
       {std::pair{"evaluate", job.has_evaluate()}, {"export", job.has_export_()}, {"linear", job.has_linear()}}) {
    if (is_given && !tunes(job)) faults.add(section, "this section needs a finetune section, or few_step");
  }
}

void check_model(const v1::Model& model, Faults& faults) {
  if (model.has_base() == model.has_new_()) {
    faults.add("model", model.has_base() ? "base and new exclude each other; keep one"
                                         : "give base, the model to convert, or new, the sizes of a new one");
    return;
  }
  try {
    if (model.has_sampling()) model::validate(sampler_of(model));
  } catch (const InputError& error) {
    faults.add("model.sampling", error.what());
  }
  if (model.has_base()) return;
  if (model.has_low_noise()) faults.add("model.low_noise", "a new model has no files; model.kind gives it two experts");
  if (!model.loras().empty()) faults.add("model.loras", "a new model has no weights that a LoRA could be for");
  if (!model.has_vae()) faults.add("model.vae", "a new model needs this key; pixels is a codec with no weights");
  if (!model.has_text_encoder()) {
    faults.add("model.text_encoder", "a new model needs this key; google/flan-t5-small is a small encoder");
  }
  // The rotary embedding turns pairs of channels.
  const v1::NewModel& sizes = model.new_();
  if (sizes.dim() % (2 * sizes.heads()) != 0) {
    faults.add("model.new.heads", fmt::format("a dim of {} does not split into {} heads of an even size; try dim: {}",
                                              sizes.dim(), sizes.heads(), sizes.heads() * 64));
  }
}

void check_source(const v1::Job& job, Faults& faults) {
  const v1::Data& data = job.data();
  if (!data.has_prompts()) {
    if (!data.has_path()) faults.add("data.path", "this key is required; add it, or prompts for the model to sample");
    if (data.has_clips_per_prompt()) faults.add("data.clips_per_prompt", "this key needs data.prompts");
    return;
  }
  if (data.has_path()) faults.add("data", "path and prompts exclude each other; keep one");
  if (job.model().has_new_())
    faults.add("data.prompts", "a new model cannot sample clips; give model.base, or data.path");
  if (data.windows() > 1) faults.add("data.windows", "this key is for clips; with prompts, use clips_per_prompt");
}

template <typename Section>
void check_sigma(const std::string& name, const Section& section, double boundary, Faults& faults) {
  if (!section.has_sigma()) return;
  const v1::Sigma& sigma = section.sigma();
  if (sigma.min() >= sigma.max()) {
    faults.add(name + ".sigma",
               fmt::format("min, which is {}, must be below max, which is {}", sigma.min(), sigma.max()));
  } else if (boundary > 0 && (sigma.min() >= boundary || sigma.max() <= boundary)) {
    faults.add(name + ".sigma", fmt::format("this leaves one expert nothing to learn; their boundary is {}", boundary));
  }
  if ((sigma.has_mean() || sigma.has_width()) && section.timesteps() != v1::TIMESTEPS_LOGIT_NORMAL) {
    faults.add(name + ".sigma", "mean and width are of logit_normal timesteps; remove them, or timesteps");
  }
}

void check_training(const v1::Job& job, Faults& faults) {
  const double boundary = model_spec(job).sampler.boundary;
  check_sigma("pretrain", job.pretrain(), boundary, faults);
  check_sigma("calibrate", job.calibrate(), boundary, faults);
  check_sigma("finetune", job.finetune(), boundary, faults);
  check_sigma("few_step.critic", job.few_step().critic(), boundary, faults);
  if (job.finetune().sample_every() > 0 && boundary > 0)
    faults.add("finetune.sample_every", "a video takes both experts, and each trains alone; sample their checkpoints");
  if (job.finetune().has_guidance() && !distills(job)) {
    faults.add("finetune.guidance",
               "the diffusion loss cannot train guidance in; add objective: distill, or remove this key");
  }
  // Otherwise the verdict would blame the conversion for videos that were asked for differently.
  if (final_guidance(job) > 1 && job.evaluate().guidance() != final_guidance(job)) {
    faults.add("evaluate.guidance", "the base is sampled with the guidance that is trained in; remove this key");
  }
  if (final_guidance(job) > 1 && job.evaluate().negative_prompt() != job.model().sampling().negative_prompt()) {
    faults.add("evaluate.negative_prompt", "it is trained in with the guidance; move it to model.sampling");
  }
  if (job.finetune().sample_every() > 0 && !has_samples(job)) {
    faults.add("finetune.sample_every",
               "there is nothing to sample; give evaluate.prompts or evaluate.held_out_prompts");
  }
}

void check_videos(const v1::Job& job, Faults& faults) {
  const model::ModelSpec spec = model_spec(job);
  for (int i = 0; i < job.data().size_size(); ++i) {
    try {
      parse_size(job.data().size(i), spec.latents);
    } catch (const InputError& error) {
      faults.add(fmt::format("data.size[{}]", i), error.what());
    }
  }
  if (spec.picture == model::PictureInput::kChannels && !job.evaluate().prompts().empty())
    faults.add("evaluate.prompts", "this model needs a picture for each; name those in evaluate.prompts_file");
}

// With its defaults derived.
void check_few_step(const v1::Job& job, Faults& faults) {
  const v1::FewStep& few_step = job.few_step();
  const auto require = [&](bool holds, const std::string& key, const char* relation, const char* other, int64_t value) {
    if (!holds) faults.add("few_step." + key, fmt::format("must be {} {}, which is {}", relation, other, value));
  };
  const int steps = few_step.sampling_steps();
  require(few_step.fewest_steps() <= steps, "fewest_steps", "at most", "sampling_steps", steps);
  require(few_step.most_steps() % steps == 0, "most_steps", "a multiple of", "sampling_steps", steps);
  require(few_step.intervals() % few_step.most_steps() == 0, "intervals", "a multiple of", "most_steps",
          few_step.most_steps());
  require(steps % std::ssize(model_spec(job).parts()) == 0, "sampling_steps", "a multiple of", "the number of experts",
          2);
  if (has_critic(job)) {
    require(few_step.fewest_steps() >= steps, "fewest_steps", "the same as", "dmd2's sampling_steps", steps);
    require(few_step.most_steps() <= steps, "most_steps", "the same as", "dmd2's sampling_steps", steps);
    const int64_t updates = few_step.critic().updates();
    const int64_t first_update = (few_step.pdd_steps() / updates + 1) * updates;
    require(few_step.steps() >= first_update, "steps", "at least", "the student's first step of dmd2", first_update);
    if (few_step.has_midpoint() && few_step.pdd_steps() == 0)
      faults.add("few_step.midpoint", "only steps of pdd have one; give pdd_steps, or remove this key");
  } else {
    for (const auto& [key, is_given] :
         {std::pair{"few_step.critic", few_step.has_critic()}, {"few_step.pdd_steps", few_step.has_pdd_steps()}}) {
      if (is_given) faults.add(key, "this is of dmd2; add objective: dmd2, or remove it");
    }
  }
  if (job.has_finetune() && few_step.has_sparsity())
    faults.add("few_step.sparsity", "this stage goes on at finetune.sparsity; give it there");
  if (job.export_().single_file())
    faults.add("export.single_file",
               "one file under Wan's names has no room for the output layers of few_step; remove this key");
}

void check_frames(const v1::Data& data, Faults& faults) {
  for (int i = 0; i < data.frames_size(); ++i) {
    const int64_t below = model::whole_frames(data.frames(i));
    if (below == data.frames(i)) continue;
    faults.add(fmt::format("data.frames[{}]", i), fmt::format("{} is not of the form 4n + 1; write {} or {}",
                                                              data.frames(i), below, below + model::kTimeStride));
  }
}

void check_levels(const v1::Job& job, Faults& faults) {
  const auto& levels = job.calibrate().sparsity();
  for (int i = 0; i < levels.size(); ++i) {
    // A level's decimals name its task and its router.
    if (std::round(levels[i] * 1e6) / 1e6 == levels[i]) continue;
    faults.add(fmt::format("calibrate.sparsity[{}]", i), fmt::format("{} has over 6 decimals; round it", levels[i]));
  }
  const double level = tuned_sparsity(job);
  if (job.has_calibrate() && has_tuned_sparsity(job) && std::ranges::count(levels, level) == 0) {
    faults.add(job.has_finetune() ? "finetune.sparsity" : "few_step.sparsity",
               fmt::format("{} is not calibrated; add it to calibrate.sparsity, or write one of {}", level,
                           fmt::join(levels, ", ")));
  }
}

void check_attention(const v1::Job& job, Faults& faults) {
  const v1::Attention& attention = job.attention();
  if (!scheme_of(job).spec().is_sparse && job.calibrate().has_recordings()) {
    faults.add("attention.method", "full attention has nothing to calibrate on recordings");
  }
  if (!attention.sparsity_per_layer() || !scheme_of(job).spec().is_sla2) return;
  const auto& levels = job.calibrate().sparsity();
  const double budget = tuned_sparsity(job);
  if (std::ranges::none_of(levels, [&](double level) { return level < budget; }) ||
      std::ranges::none_of(levels, [&](double level) { return level > budget; })) {
    faults.add("attention.sparsity_per_layer",
               "this needs finetune.sparsity as the budget, and levels below and above that in calibrate.sparsity");
  }
}

// The name becomes part of paths and of tasks' names, on file systems that ignore case too.
void check_variant_name(const v1::Job& job, const std::string& name, Faults& faults) {
  const auto is_plain = [](char c) {
    return (c >= '0' && c <= '9') || (c >= 'a' && c <= 'z') || (c >= 'A' && c <= 'Z');
  };
  if (name.empty() || name.size() > kMaxVariantName || !is_plain(name.front()) ||
      !std::ranges::all_of(name, [&](char c) { return is_plain(c) || c == '-' || c == '_' || c == '.'; })) {
    faults.add("variants",
               fmt::format("a name has up to {} of the characters A-Z a-z 0-9 . _ - and starts with a letter "
                           "or a digit",
                           kMaxVariantName));
  }
  const auto is_alike = [&](const v1::Job& other) { return lower_case(other.name()) == lower_case(name); };
  if (std::ranges::any_of(job.variants(), is_alike)) faults.add("variants", "another variant has this name");
}

void check_ranks(const v1::Job& job, Faults& faults) {
  const int sequence = job.parallel().sequence();
  if (job.ranks() % sequence != 0) {
    faults.add("parallel.sequence", fmt::format("{} ranks do not split into groups of {}; try ranks: {}", job.ranks(),
                                                sequence, (job.ranks() / sequence + 1) * sequence));
  }
  if (job.min_ranks() > job.ranks()) {
    faults.add("min_ranks", fmt::format("{} is more than ranks, which is {}", job.min_ranks(), job.ranks()));
  } else if (job.min_ranks() % sequence != 0) {
    faults.add("min_ranks",
               fmt::format("{} is no multiple of parallel.sequence, which is {}", job.min_ranks(), sequence));
  }
  if (job.parallel().has_shard_ranks() && job.parallel().shard() <= v1::Parallel::SHARD_NONE &&
      !job.parallel().auto_()) {
    faults.add("parallel.shard_ranks", "has no effect without parallel.shard");
  } else if (const int given = std::min(job.parallel().shard_ranks(), job.ranks());
             given > 0 && given < job.ranks() && (job.ranks() % given != 0 || job.min_ranks() % given != 0)) {
    faults.add("parallel.shard_ranks", fmt::format("ranks and min_ranks have to be multiples of {}", given));
  }
  if (frozen_ranks(job) > fewest_ranks(job)) {
    faults.add("parallel.frozen_ranks", fmt::format("{} is more than the {} ranks that the job may have to do with",
                                                    frozen_ranks(job), fewest_ranks(job)));
  }
  if (offloads(job, v1::Parallel::OFFLOAD_ACTIVATIONS) && !job.parallel().recompute()) {
    faults.add("parallel.offload", "activations are offloaded only with parallel.recompute: true");
  }
  if (job.finetune().has_base_bits() && !job.finetune().has_lora()) {
    faults.add("finetune.base_bits", "needs finetune.lora, without which no weight is frozen");
  }
}

}  // namespace

void apply_rules(v1::Job& job, Faults& faults) {
  const auto variants = std::exchange(*job.mutable_variants(), {});
  job.mutable_attention();
  job.mutable_parallel();
  derive_early_defaults(job);
  if (!job.has_name()) faults.add("name", "a job that comes from no file needs this key");
  if (!job.has_output()) faults.add("output", "a job that comes from no file needs this key");
  if (job.name().size() > kMaxNameBytes) faults.add("name", fmt::format("longer than {} bytes", kMaxNameBytes));
  apply_field_rules(job, "", faults);
  // What follows relies on each value being in its range.
  faults.throw_if_any();

  check_sections(job, faults);
  if (job.has_model()) check_model(job.model(), faults);
  if (job.has_data()) check_source(job, faults);
  check_frames(job.data(), faults);
  check_videos(job, faults);
  check_training(job, faults);
  check_levels(job, faults);
  check_attention(job, faults);
  check_ranks(job, faults);
  faults.throw_if_any();
  derive_defaults(job);
  if (job.has_few_step()) check_few_step(job, faults);
  faults.throw_if_any();

  for (const v1::Job& variant : variants) {
    Faults own("in the variant " + printable(variant.name()));
    add_variant(job, variant, own);
  }
}

void add_variant(v1::Job& job, v1::Job variant, Faults& faults) {
  check_variant_name(job, variant.name(), faults);
  if (job.variants_size() == kMaxVariants) faults.add("variants", fmt::format("a job has at most {}", kMaxVariants));
  if (!variant.variants().empty()) faults.add("variants", "a variant has no variants of its own");
  if (variant.parallel().has_timeout_seconds() && gpu_timeout(variant) != gpu_timeout(job))
    faults.add("parallel.timeout_seconds", "is the job's, for all its variants");
  faults.throw_if_any();

  variant.set_output(variant_folder(job, variant.name()));
  variant.set_priority(job.priority());
  job.has_device() ? variant.set_device(job.device()) : variant.clear_device();
  if (job.has_data() && variant.has_data() && !variant.data().has_cache()) {
    variant.mutable_data()->set_cache(job.data().cache());
  }
  apply_rules(variant, faults);
  *job.add_variants() = std::move(variant);
}

}  // namespace sla2
