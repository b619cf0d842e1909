#include <ATen/ATen.h>
#include <c10/core/GradMode.h>
#include <spdlog/spdlog.h>

#include <cmath>
#include <map>
#include <ranges>

#include "base/error.h"
#include "base/stopwatch.h"
#include "job/output/task_files.h"
#include "job/report/verdict.h"
#include "job/spec/settings.h"
#include "kernels/blocks.h"
#include "model/attention/sparse_attention.h"
#include "worker/engine/stages/stages.h"
#include "worker/engine/task/lead.h"
#include "worker/engine/task/prompt_sampler.h"
#include "worker/engine/task/tuned_model.h"
#include "worker/engine/training/flow_matching.h"

namespace sla2::engine {
namespace {

// Each has a transformer for each part of the model.
enum Subject : int64_t { kDenseBase, kRoutedBase, kTuned, kSubjects };

// What is measured. One transformer's weights at a time are in memory.
class Subjects {
 public:
  explicit Subjects(const Context& context)
      : context_(context), parts_(context.each_part()), dataset_(load_dataset(context)) {}

  static int64_t number_of(Subject subject, size_t part) { return static_cast<int64_t>(part) * kSubjects + subject; }

  model::Denoiser open(int64_t number) {
    const int64_t subject = number % kSubjects;
    const size_t part = number / kSubjects;
    const training::Parallelism parallelism = parallelism_of(context_, context_.ranks);
    const int64_t wanted = number_of(subject == kTuned ? kTuned : kDenseBase, part);
    if (std::exchange(held_, wanted) != wanted) model_.reset();
    if (subject == kTuned) {
      if (!model_) model_.emplace(open_tuned(part).weights, parallelism);
      return model_->routed(model::SparseSettings{tuned(part).router, stored_quantization(context_)});
    }
    if (!model_) model_.emplace(base_weights(parts_[part], dataset_), parallelism);
    if (subject == kDenseBase) return model_->routed(std::nullopt);
    return model_->routed(model::SparseSettings{calibrated_router(parts_[part], model_->config(), dataset_),
                                                stored_quantization(context_)});
  }

  struct Tuned {
    model::DitConfig config;
    model::Router router;
  };

  const Tuned& tuned(size_t part) {
    if (!tuned_.contains(part)) open_tuned(part);
    return tuned_.at(part);
  }

 private:
  TunedModel open_tuned(size_t part) {
    TunedModel model = tuned_model(parts_[part], dataset_);
    tuned_[part] = {model.weights.config, model.sparse.value().router};
    return model;
  }

  const Context& context_;
  std::vector<JobFiles> parts_;
  data::Dataset dataset_;
  std::optional<training::FrozenModel> model_;
  // The number of the subject whose weights those are.
  int64_t held_ = -1;
  std::map<size_t, Tuned> tuned_;
};

// With a large model each loss and video takes long, so each is kept for a later attempt.
class Evaluation {
 public:
  Evaluation(const Context& context, const OpenModel& open, Subjects& subjects)
      : context_(context),
        open_(open),
        subjects_(subjects),
        dataset_(load_dataset(context)),
        levels_(held_out_levels(context.job)),
        spread_(noise_levels(context, settings::training_of(context.job.finetune()))),
        negative_(has_losses() && context.job.finetune().guidance() > 1 ? negative_features(context) : at::Tensor()),
        sampler_(context, dataset_),
        result_(context.result.kept().value_or(v1::Report())) {
    // The release without provenance took its losses at a shift of 5, whatever the job's.
    if (!result_.has_provenance()) result_.clear_evaluate();
    figures().set_sparsity(tuned_sparsity(context.job));
    if (has_losses()) figures().set_inputs(dataset_.held_out_size() * levels_);
  }

  v1::Report run() {
    if (!context_.result.kept()) set_aside_samples();
    if (figures().base_full() == 0 && result_.samples().empty()) take_over_base();
    if (figures().tuned() == 0 || !has_base_samples()) measure_base();
    measure_tuned();
    return result_;
  }

 private:
  struct Measured {
    double loss;
    double seconds;
  };

  v1::EvaluationReport& figures() { return *result_.mutable_evaluate(); }
  // A few-step model predicts no velocity that a noised clip's could be held against.
  bool has_losses() const { return !context_.job.has_few_step(); }
  int prompts() const { return sampler_.size(); }

  bool has_sample(int index, const std::string& model) const {
    if (model == "base" && index < copied_) return true;
    return index < result_.samples_size() && (model == "base" || result_.samples(index).has_tuned()) &&
           context_.result.is_whole(context_.paths.root() / OutputPaths::sample(index, model)) &&
           context_.result.is_whole(context_.paths.vbench_video(index, model));
  }

  bool has_base_samples() const {
    return std::ranges::all_of(std::views::iota(0, prompts()), [&](int index) { return has_sample(index, "base"); });
  }

  // They are of other prompts, settings or weights, and so are the scores that a user has put with them.
  void set_aside_samples() const {
    for (const std::filesystem::path& folder : {context_.paths.samples(), context_.paths.vbench()}) {
      if (std::filesystem::is_directory(folder)) context_.result.set_aside(folder);
    }
  }

  void unless(bool is_known, const auto& measure) {
    if (is_known) return;
    measure();
    context_.result.keep(result_);
  }

  model::Experts experts(Subject subject) const {
    return model::one_at_a_time([this, subject](size_t part) { return open_(Subjects::number_of(subject, part)); });
  }

  Measured held_out(const std::string& name, Subject subject, double strength) const {
    const int64_t inputs = result_.evaluate().inputs();
    const model::ModelSpec spec = model_spec(context_.job);
    const model::Experts own = experts(subject);
    double sum = 0;
    std::vector<double> times;
    for (const model::ModelPart& part : spec.parts()) {
      const double guidance = guidance_of(context_.job.model(), part, strength);
      for (int64_t input = 0; input < inputs; ++input) {
        training::NoisedClip clip =
            training::held_out_clip(dataset_, context_.job.seed(), input / levels_, input % levels_, levels_, spread_);
        if (spec.sampler.expert_at(clip.timesteps.item<double>()) != part.index()) continue;
        clip = clip.to(context_.device);
        const model::Denoiser denoiser = own(part.index());
        const Stopwatch watch;
        sum += at::mse_loss(denoiser.guided(clip, negative_, guidance), clip.velocity).item<double>();
        times.push_back(watch.seconds() / (guidance > 1 ? 2 : 1));
        if (!std::isfinite(sum)) throw PermanentError("the held-out loss " + name + " is not finite on " + clip.name);
        context_.advance("inputs for " + name, std::ssize(times), inputs);
      }
    }
    std::ranges::sort(times);
    return {sum / static_cast<double>(inputs), times[times.size() / 2]};
  }

  // Full attention is the slow part, and the same for every variant.
  void take_over_base() {
    const std::optional<v1::Task> first = base_evaluation(context_.whole_job, context_.task.variant());
    const std::optional<v1::Report> known = first ? read_result(context_.paths.result(*first)) : std::nullopt;
    if (!known || !has_the_same_base(known->provenance())) return;
    if (has_losses()) {
      figures().set_base_full(known->evaluate().base_full());
      figures().set_base_seconds(known->evaluate().base_seconds());
    }
    const OutputPaths its_paths(context_.whole_job, first->variant());
    for (int index = 0; index < std::min(known->samples_size(), prompts()); ++index) {
      const std::filesystem::path video = its_paths.root() / OutputPaths::sample(index, "base");
      if (!context_.artifacts.faults(known->provenance().products(), video).empty()) return;
      if (!sampler_.copy_base(index, its_paths)) return;
      v1::SampleReport& sample = *result_.add_samples();
      sample.set_prompt(known->samples(index).prompt());
      *sample.mutable_base() = known->samples(index).base();
      ++copied_;
    }
  }

  bool has_the_same_base(const v1::Provenance& other) const {
    return std::ranges::all_of(context_.result.origin().inputs(), [&](const v1::Artifact& own) {
      const v1::Artifact* its = find_role(other.inputs(), own.role());
      return own.role() == kClips || own.role().starts_with(kRouter) || own.role().starts_with(kTunedModel) ||
             (its != nullptr && its->digest() == own.digest());
    });
  }

  void measure_base() {
    // The tuned model's loss can be compared only with that of a base which is guided alike.
    const double guidance = context_.job.finetune().guidance();
    unless(!has_losses() || figures().base_full() > 0, [&] {
      const auto [loss, seconds] = held_out("base_full", kDenseBase, guidance);
      figures().set_base_full(loss);
      figures().set_base_seconds(seconds);
    });
    unless(!has_losses() || figures().base_sparse() > 0, [&] {
      const bool is_full = !scheme_of(context_.job).spec().is_sparse;
      figures().set_base_sparse(is_full ? figures().base_full() : held_out("base_sparse", kRoutedBase, guidance).loss);
    });
    for (int index = 0; index < prompts(); ++index) {
      unless(has_sample(index, "base"), [&] {
        *(index < result_.samples_size() ? result_.mutable_samples(index) : result_.add_samples()) =
            sampler_.sample_base(index, experts(kDenseBase));
      });
    }
  }

  void measure_tuned() {
    unless(!has_losses() || figures().tuned() > 0, [&] {
      const auto [loss, seconds] = held_out("tuned", kTuned, /*strength=*/1);
      figures().set_tuned(loss);
      figures().set_tuned_seconds(seconds);
    });
    for (int index = 0; index < std::min(result_.samples_size(), prompts()); ++index) {
      v1::SampleReport& sample = *result_.mutable_samples(index);
      unless(has_sample(index, "tuned"), [&] { sampler_.sample_tuned(index, experts(kTuned), sample); });
    }
    describe();
  }

  // With two experts, the figures are their means.
  void describe() {
    const std::vector<JobFiles> parts = context_.each_part();
    const model::Grid grid = dataset_.grid();
    const int64_t blocks = kernels::key_blocks(grid.tokens());
    const model::DitConfig config = subjects_.tuned(0).config;
    const auto flops = [&](const model::Router& router) {
      return model::attention_flops(router, config.heads, config.head_dim(), grid);
    };
    figures().clear_layer_sparsity();
    double error = 0;
    double tuned_flops = 0;
    int64_t kept = 0;
    for (const JobFiles& part : parts) {
      const model::Router& router = subjects_.tuned(part.part().index()).router;
      figures().mutable_layer_sparsity()->Add(router.layer_sparsity.begin(), router.layer_sparsity.end());
      for (const v1::CalibrationReport& level : calibrated_levels(part)) {
        for (const v1::LayerErrors& layer : level.layers()) {
          if (router.sparsity_of(layer.layer()) == level.sparsity()) error += layer.error_after();
        }
      }
      for (int64_t layer = 0; layer < config.layers; ++layer)
        kept += kernels::kept_blocks(blocks, router.sparsity_of(layer));
      tuned_flops += flops(router) / static_cast<double>(parts.size());
    }
    const auto layers = static_cast<double>(config.layers * std::ssize(parts));
    if (context_.job.has_calibrate()) figures().set_error(error / layers);
    model::Router router = subjects_.tuned(0).router;
    if (router.scheme.spec().takes_order)
      figures().set_reached_sparsity(1 - static_cast<double>(kept) / (static_cast<double>(blocks) * layers));
    figures().set_tuned_attention_flops(tuned_flops);
    router.scheme = {model::kFullAttention};
    figures().set_base_attention_flops(flops(router));
  }

  const Context& context_;
  const OpenModel& open_;
  Subjects& subjects_;
  data::Dataset dataset_;
  int64_t levels_;
  training::NoiseLevels spread_;
  at::Tensor negative_;
  PromptSampler sampler_;
  v1::Report result_;
  // Base samples that this attempt has taken over.
  int copied_ = 0;
};

v1::Report evaluate(const Context& context) {
  const c10::NoGradGuard no_grad;
  Subjects subjects(context);
  v1::Report result;
  lead(context, std::bind_front(&Subjects::open, &subjects),
       [&](const Context& alone, const OpenModel& open) { result = Evaluation(alone, open, subjects).run(); });
  if (!context.is_leader()) return result;
  const v1::EvaluationReport& losses = result.evaluate();
  if (losses.inputs() > 0) {
    spdlog::info("held-out loss {:.5g} with full attention, {:.5g} with {}, {:.5g} after fine-tuning",
                 losses.base_full(), losses.base_sparse(), scheme_of(context.job).method, losses.tuned());
  }
  if (losses.tuned() > losses.base_sparse())
    spdlog::warn("fine-tuning raised the held-out loss; try a lower learning rate");
  if (const std::optional<v1::Verdict> verdict = judge(result)) {
    spdlog::log(verdict->holds() ? spdlog::level::info : spdlog::level::warn, "{} {}", headline(*verdict),
                fmt::join(verdict->findings(), " "));
  }
  return result;
}

ArtifactList inputs(const Context& context) {
  ArtifactList inputs = tuned_inputs(context);
  v1::Artifact& held_out = *inputs.Add();
  held_out.set_role("set of held-out clips");
  held_out.set_path(find_role(inputs, kClips)->path());
  held_out.set_digest(load_dataset(context).held_out_digest());
  return inputs;
}

std::vector<Product> products(const Context& context, const v1::Report& result) {
  std::vector<Product> videos;
  for (int index = 0; index < result.samples_size(); ++index) {
    for (const char* model : {"base", "tuned"}) {
      videos.push_back({context.paths.root() / OutputPaths::sample(index, model)});
      videos.push_back({context.paths.vbench_video(index, model)});
    }
  }
  return videos;
}

}  // namespace

const Stage kEvaluate{.inputs = inputs, .run = evaluate, .products = products};

}  // namespace sla2::engine
