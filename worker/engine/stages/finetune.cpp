#include <spdlog/spdlog.h>

#include "job/output/stored_run.h"
#include "job/spec/job_file.h"
#include "job/spec/settings.h"
#include "kernels/attention.h"
#include "worker/engine/stages/stages.h"
#include "worker/engine/task/previews.h"
#include "worker/engine/task/starting_point.h"
#include "worker/engine/task/step_loop.h"
#include "worker/engine/task/together.h"
#include "worker/engine/task/train.h"
#include "worker/engine/task/tuned_model.h"
#include "worker/engine/training/objectives/diffusion.h"
#include "worker/engine/training/objectives/distill.h"

namespace sla2::engine {
namespace {

// Once chosen, it holds for the rest of the job, on whatever hardware that runs.
void settle_quantization(const Context& context) {
  v1::Job job = stored_job(context.job.output());
  if (job.attention().quantization() != v1::Attention::QUANTIZATION_AUTO) return;
  const bool fp8 = kernels::native_quantization(context.device) == kernels::Quantization::kFp8;
  job.mutable_attention()->set_quantization(fp8 ? v1::Attention::QUANTIZATION_FP8 : v1::Attention::QUANTIZATION_INT8);
  context.fence.write(context.paths.job(), job_to_versioned_json(job));
}

// A baseline is often a variant of a job that sets these, so they are no error.
void warn_of_unused_keys(const v1::Attention& attention, const model::Scheme& scheme) {
  if (scheme.spec().is_sla2) return;
  const auto warn_if = [&](bool is_set, const char* key) {
    if (is_set) spdlog::warn("attention.{} has no effect on {} attention", key, scheme.method);
  };
  warn_if(attention.quantization() > v1::Attention::QUANTIZATION_NONE, "quantization");
  warn_if(attention.order() > v1::Attention::ORDER_RASTER && !scheme.spec().takes_order, "order");
  warn_if(attention.tail() == v1::Attention::TAIL_CENTROID, "tail");
  warn_if(attention.sparsity_per_layer(), "sparsity_per_layer");
}

void tell_of_base_router(const Context& context) {
  const std::optional<model::RouterSettings> base = base_router_settings(context.job.model());
  if (!base || context.job.finetune().has_from()) return;
  const double sparsity = context.job.finetune().sparsity();
  if (calibrates(context.job)) {
    spdlog::warn("stage 1's router replaces the base model's; to keep that one, remove the calibrate section");
  } else if (base->scheme != scheme_of(context.job)) {
    spdlog::warn("the base model's router is for another kind of attention than this job's, and is not used");
  } else if (find_role(context.result.origin().inputs(), kRouter) == nullptr) {
    spdlog::warn("this job began without the base model's router, and goes on without it");
  } else if (base->sparsity != sparsity) {
    spdlog::warn("the base model's router was trained at a sparsity of {}, and is used at {}", base->sparsity,
                 sparsity);
  } else {
    spdlog::info("going on with the base model's router");
  }
}

void choose_objective(const Context& context, const data::Dataset& dataset, Course& course) {
  if (!distills(context.job)) {
    course.make_objective = [](training::Trainee& trainee) {
      return std::make_unique<training::DiffusionObjective>(trainee.network());
    };
    return;
  }
  training::Guidance guidance;
  if (trains_guidance(context.job)) {
    guidance = {context.job.finetune().guidance(), negative_features(context)};
  }
  course.recipe.teacher = [&] { return base_weights(context, dataset); };
  course.make_objective = [guidance](training::Trainee& trainee) {
    return std::make_unique<training::DistillObjective>(trainee.network(), trainee.teacher(), guidance);
  };
}

v1::Report finetune(const Context& context) {
  const v1::Finetune& settings = context.job.finetune();
  const model::Scheme scheme = scheme_of(context.job);
  const auto quantization = static_cast<kernels::Quantization>(on_leader(context.ranks, [&] {
    warn_of_unused_keys(context.job.attention(), scheme);
    tell_of_base_router(context);
    if (scheme.spec().is_sla2) settle_quantization(context);
    return static_cast<int64_t>(stored_quantization(context));
  }));
  const data::Dataset dataset = load_dataset(context);
  training::Recipe recipe =
      finetune_recipe(context, dataset, settings.quantization_aware() ? quantization : kernels::Quantization::kNone);

  v1::Report result;
  result.set_quantization(kernels::quantization_name(quantization));
  if (!scheme.spec().is_sparse) {
    recipe.sparse.reset();
  } else {
    result.set_kernel(kernels::kernel_name(context.device, recipe.base.config.head_dim(), context.type));
    spdlog::info("attention runs on {} in {}", result.kernel(),
                 kernels::quantization_name(recipe.sparse->quantization));
  }
  Course course{training::Purpose::kFinetune, std::move(recipe)};
  choose_objective(context, dataset, course);
  const Previews previews(context, dataset);
  course.previews = &previews;
  if (settings.has_from()) course.start = [&] { return starting_values(context, dataset, course.recipe); };
  train(context, settings::training_of(settings), dataset, course);
  return result;
}

std::vector<Product> products(const Context& context, const v1::Report& /*result*/) {
  return {{checkpoint::Checkpoints(context.paths.finetune_checkpoints()).manifest_path(context.task.steps())}};
}

// Once the model is exported, the checkpoints may be removed to save space.
bool stands(const Context& context) {
  const checkpoint::Checkpoints checkpoints(context.paths.finetune_checkpoints());
  if (on_leader(context.ranks, [&] { return has_exported_weights(context); }) != 0) {
    if (context.is_leader()) warn_of_uncorrected_export(context);
    return true;
  }
  if (on_leader(context.ranks, [&] { return has_last_checkpoint(context); }) != 0 &&
      is_intact(context, checkpoints, context.task.steps())) {
    return true;
  }
  if (context.is_leader()) {
    spdlog::warn("{} and {} are both missing or changed, so training goes on from an earlier checkpoint",
                 checkpoints.path(context.task.steps()).string(), context.paths.model().string());
  }
  return false;
}

}  // namespace

const Stage kFinetune{.inputs = [](const Context& context) { return routed_inputs(context); },
                      .run = finetune,
                      .products = products,
                      .stands = stands};

}  // namespace sla2::engine
