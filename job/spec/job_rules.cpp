#include "job/spec/job_rules.h"

#include <fmt/format.h>

#include <algorithm>
#include <cmath>
#include <filesystem>

#include "base/error.h"
#include "base/text.h"
#include "job/spec/job_model.h"
#include "job/spec/setting_values.h"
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
constexpr double kPaperSparsity = 0.97;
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
    if (field->message_type() != nullptr) {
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
    for (const char* section : {"model", "data", "pretrain", "finetune"}) {
      if (!v1::Job::GetReflection()->HasField(job, v1::Job::descriptor()->FindFieldByName(section))) continue;
      faults.add(section, "a job with calibrate.recordings only calibrates; remove this section, or that key");
    }
  } else {
    if (!job.has_model()) faults.add("model", "this section is missing; add it, with base or new");
    if (!job.has_data()) faults.add("data", "this section is missing; add it, with the path of the clips");
  }
  if (job.has_evaluate() && !job.has_finetune()) faults.add("evaluate", "this section needs a finetune section");
  if (job.has_export_() && !job.has_finetune()) faults.add("export", "this section needs a finetune section");
}

void check_model(const v1::Model& model, Faults& faults) {
  if (model.has_base() == model.has_new_()) {
    faults.add("model", model.has_base() ? "base and new exclude each other; keep one"
                                         : "give base, the model to convert, or new, the sizes of a new one");
    return;
  }
  if (model.has_base()) return;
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
  const double level = job.finetune().sparsity();
  if (job.has_calibrate() && job.finetune().has_sparsity() && std::ranges::count(levels, level) == 0) {
    faults.add("finetune.sparsity",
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
  const double budget = job.finetune().sparsity();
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
}

template <typename Training>
void derive_warmup(Training& training) {
  if (!training.has_warmup_steps()) training.set_warmup_steps(training.steps() / 20);
}

// The defaults that depend on other keys.
void derive_defaults(v1::Job& job) {
  if (job.has_data() && !job.data().has_cache()) {
    job.mutable_data()->set_cache(std::filesystem::path(job.output()) / "cache");
  }
  if (job.model().has_new_() && !job.model().new_().has_ffn_dim()) {
    job.mutable_model()->mutable_new_()->set_ffn_dim(4 * job.model().new_().dim());
  }
  if (job.has_pretrain()) derive_warmup(*job.mutable_pretrain());
  if (job.has_calibrate()) {
    v1::Calibrate& calibrate = *job.mutable_calibrate();
    std::ranges::sort(*calibrate.mutable_sparsity());
    if (!calibrate.has_learning_rate()) {
      calibrate.set_learning_rate(calibrate.router() == v1::Calibrate::ROUTER_SOFT ? 3e-4 : 3e-3);
    }
  }
  if (job.has_finetune()) {
    derive_warmup(*job.mutable_finetune());
    if (job.finetune().has_lora() && !job.finetune().lora().has_alpha()) {
      job.mutable_finetune()->mutable_lora()->set_alpha(job.finetune().lora().rank());
    }
    if (!job.finetune().has_sparsity()) {
      job.mutable_finetune()->set_sparsity(job.has_calibrate() ? *job.calibrate().sparsity().rbegin() : kPaperSparsity);
    }
  }
}

}  // namespace

void apply_rules(v1::Job& job, Faults& faults) {
  const auto variants = std::exchange(*job.mutable_variants(), {});
  job.mutable_attention();
  job.mutable_parallel();
  if (job.has_finetune()) job.mutable_evaluate();
  if (!job.has_name()) faults.add("name", "a job that comes from no file needs this key");
  if (!job.has_output()) faults.add("output", "a job that comes from no file needs this key");
  if (job.name().size() > kMaxNameBytes) faults.add("name", fmt::format("longer than {} bytes", kMaxNameBytes));
  apply_field_rules(job, "", faults);
  // What follows relies on each value being in its range.
  faults.throw_if_any();

  check_sections(job, faults);
  if (job.has_model()) check_model(job.model(), faults);
  check_frames(job.data(), faults);
  check_levels(job, faults);
  check_attention(job, faults);
  check_ranks(job, faults);
  faults.throw_if_any();
  derive_defaults(job);

  for (const v1::Job& variant : variants) {
    Faults own("in the variant " + printable(variant.name()));
    add_variant(job, variant, own);
  }
}

void add_variant(v1::Job& job, v1::Job variant, Faults& faults) {
  check_variant_name(job, variant.name(), faults);
  if (job.variants_size() == kMaxVariants) faults.add("variants", fmt::format("a job has at most {}", kMaxVariants));
  if (!variant.variants().empty()) faults.add("variants", "a variant has no variants of its own");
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
