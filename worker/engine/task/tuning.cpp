#include "worker/engine/task/tuning.h"

#include <spdlog/spdlog.h>

#include "base/error.h"
#include "job/output/output_folder.h"
#include "job/output/stored_run.h"
#include "job/spec/job_file.h"
#include "kernels/attention.h"
#include "worker/engine/task/step_loop.h"
#include "worker/engine/task/together.h"
#include "worker/engine/task/tuned_model.h"

namespace sla2::engine {
namespace {

// Once chosen, it holds for the rest of the job, on whatever hardware that runs.
void settle_quantization(const Context& context) {
  // The other expert may be starting on other hardware.
  const std::optional<Descriptor> turn = await_turn(context.job.output());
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
  const double sparsity = tuned_sparsity(context.job);
  if (calibrates(context.job)) {
    spdlog::warn("stage 1's router replaces the base model's; to keep that one, remove the calibrate section");
  } else if (base->scheme != scheme_of(context.job)) {
    spdlog::warn("the base model's router is for another kind of attention than this job's, and is not used");
  } else if (find_role(context.result.origin().inputs(), context.role(kRouter)) == nullptr) {
    spdlog::warn("this job began without the base model's router, and goes on without it");
  } else if (base->sparsity != sparsity) {
    spdlog::warn("the base model's router was trained at a sparsity of {}, and is used at {}", base->sparsity,
                 sparsity);
  } else {
    spdlog::info("going on with the base model's router");
  }
}

bool has_intact_checkpoint(const Context& context, const JobFiles& part, v1::Stage stage) {
  const v1::Task& task = part.paths.task_of(stage);
  return on_leader(context.ranks, [&] { return has_last_checkpoint(part, stage); }) != 0 &&
         is_intact(context, checkpoint::Checkpoints(context.paths.checkpoints(task)), task.steps());
}

std::vector<Product> products(const Context& context, const v1::Report& /*result*/) {
  return {{CheckpointFolder(context.paths.checkpoints(context.task)).manifest_path(context.task.steps())}};
}

// Once the model is exported, the checkpoints may be removed to save space.
bool stands(const Context& context) {
  if (on_leader(context.ranks, [&] { return has_exported_weights(context); }) != 0) {
    if (context.is_leader()) warn_of_uncorrected_export(context);
    return true;
  }
  if (has_intact_checkpoint(context, context, context.task.stage())) return true;
  if (context.is_leader()) {
    spdlog::warn("{} and {} are both missing or changed, so training goes on from an earlier checkpoint",
                 CheckpointFolder(context.paths.checkpoints(context.task)).path(context.task.steps()).string(),
                 context.paths.model().string());
  }
  return false;
}

}  // namespace

void require_outcome(const Context& context, const JobFiles& part, v1::Stage stage) {
  if (has_intact_checkpoint(context, part, stage)) return;
  throw ErrorOnAllRanks<PermanentError>(
      fmt::format("the last checkpoint of {} is missing or damaged; run the job again to redo its last steps",
                  short_name(part.paths.task_of(stage))));
}

Tuning::Tuning(const Context& context, bool sees_quantization) : dataset(load_dataset(context)) {
  const model::Scheme scheme = scheme_of(context.job);
  const v1::Stage first = tuning_stages(context.job).front();
  if (context.task.stage() != first) require_outcome(context, context, first);
  const auto quantization = static_cast<kernels::Quantization>(on_leader(context.ranks, [&] {
    if (context.task.stage() == first) {
      warn_of_unused_keys(context.job.attention(), scheme);
      tell_of_base_router(context);
    }
    if (scheme.spec().is_sla2) settle_quantization(context);
    return static_cast<int64_t>(stored_quantization(context));
  }));
  result.set_quantization(kernels::quantization_name(quantization));
  recipe = tuning_recipe(context, dataset, context.task.stage(),
                         sees_quantization ? quantization : kernels::Quantization::kNone);
  if (!sees_quantization) recipe.base.config.int8_linear = false;
  if (recipe.base.config.int8_linear) spdlog::info("the blocks' linear layers multiply in int8");
  if (!scheme.spec().is_sparse) {
    recipe.sparse.reset();
    return;
  }
  result.set_kernel(kernels::kernel_name(context.device, recipe.base.config.head_dim(), context.type));
  spdlog::info("attention runs on {} in {}", result.kernel(), kernels::quantization_name(recipe.sparse->quantization));
}

Stage tuning_stage(v1::Report (*run)(const Context&)) noexcept {
  return {.inputs = [](const Context& context) { return tuning_inputs(context, context.task.stage()); },
          .run = run,
          .products = products,
          .stands = stands};
}

}  // namespace sla2::engine
