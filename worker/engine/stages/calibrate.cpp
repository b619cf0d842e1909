#include <spdlog/spdlog.h>

#include <cmath>
#include <numbers>

#include "base/digest.h"
#include "base/error.h"
#include "base/files.h"
#include "job/output/task_files.h"
#include "job/spec/settings.h"
#include "kernels/attention.h"
#include "worker/engine/calibration/router_fit.h"
#include "worker/engine/calibration/router_trial.h"
#include "worker/engine/stages/stages.h"
#include "worker/engine/task/divergence.h"
#include "worker/engine/task/step_loop.h"
#include "worker/engine/task/task_inputs.h"
#include "worker/engine/task/together.h"
#include "worker/engine/training/trainee.h"

namespace sla2::engine {
namespace {

std::unique_ptr<calibration::Inputs> open_inputs(const Context& context) {
  const v1::Calibrate& settings = context.job.calibrate();
  if (settings.has_recordings()) {
    return calibration::recorded_inputs(settings.recordings(), context.job.seed(), settings.holdout(), context.device);
  }
  const data::Dataset dataset = load_dataset(context);
  const training::FrozenModel model(base_weights(context, dataset), parallelism_of(context, context.ranks));
  return calibration::model_inputs(model, dataset, context.job.seed(), settings.holdout_inputs(),
                                   noise_levels(context, settings::training_of(settings)));
}

void fit_routers(const Context& context, calibration::Inputs& inputs, const calibration::RouterFit& fit) {
  const v1::Calibrate& settings = context.job.calibrate();
  const training::Key queries(context.job.seed(), training::Purpose::kQueries);
  training::AdamW optimizer(fit.parameter_groups());

  const auto take_step = [&](int64_t step) -> std::optional<v1::Step> {
    if (context.ranks.any(context.supervisor.wants_stop())) return std::nullopt;
    optimizer.zero_gradients();
    const at::Tensor sum = at::zeros({1}, at::device(inputs.device()).dtype(at::kDouble));
    inputs.visit_training(step - 1, [&](const calibration::LayerInput& input) {
      const at::Tensor of_layer = fit.accumulate(input, queries[step][input.layer]).to(at::kDouble);
      sum.add_(of_layer / static_cast<double>(fit.learned().layers.size()));
    });
    // Each rank has the gradients of its own heads.
    for (const auto& [name, parameter] : fit.parameters()) context.ranks.all_reduce(parameter.grad());
    context.ranks.all_reduce(sum);
    const auto error = sum.item<double>();
    const double norm = std::sqrt(optimizer.squared_gradient_norm().item<double>());
    const double cosine = (1 + std::cos(std::numbers::pi * static_cast<double>(step - 1) / settings.steps())) / 2;
    v1::Step result;
    result.set_learning_rate(settings.learning_rate() * cosine);
    if (!std::isfinite(error) || !std::isfinite(norm)) {
      spdlog::warn("skipping step {}: the error or its gradient is not finite", step);
      return result;
    }
    optimizer.step(cosine);
    result.set_loss(error);
    result.set_grad_norm(norm);
    return result;
  };
  const checkpoint::State state{{training::kWeights, checkpoint::whole_tensors(fit.parameters())},
                                {training::kOptimizer, checkpoint::whole_tensors(optimizer.state())}};
  run_steps(context, {.state = state, .settings = settings::training_of(settings)}, take_step);
}

// It comes with the figures that were measured in its own job.
v1::Report take_router(const Context& context) {
  const auto [file, result_file] = given_router(context.job, context.task);
  const std::optional<v1::Report> result = read_result(result_file);
  if (!result || !std::filesystem::exists(file))
    throw InputError(file.string() + ", of calibrate.from, is missing or unfinished");
  const std::filesystem::path draft = context.fence.draft("router");
  write_file(draft, read_file(file));
  if (std::ranges::count(result->provenance().products(), digest_file(draft), &v1::Artifact::digest) == 0 &&
      result->has_provenance())
    throw InputError(file.string() + " has changed since it was written");
  if (const v1::Artifact* other = find_changed(result->provenance().inputs(), base_inputs(context)))
    spdlog::warn("the routers of calibrate.from were fitted with another {}", other->role());
  context.result.publish(draft, context.paths.router(context.task.sparsity()));
  return *result;
}

v1::Report calibrate(const Context& context) {
  if (context.job.calibrate().has_from()) return take_router(context);
  const double sparsity = context.task.sparsity();
  const model::Scheme scheme = scheme_of(context.job);
  const std::unique_ptr<calibration::Inputs> inputs = open_inputs(context);
  const calibration::RouterFit fit(*inputs, sparsity, scheme, context.job.calibrate());
  if (context.task.steps() > 0) fit_routers(context, *inputs, fit);

  calibration::RouterTrial trial(inputs->initial_router(sparsity, scheme), fit.top_k(), fit.learned(), inputs->heads());
  for (int64_t index = 0; index < inputs->held_out_size(); ++index) {
    inputs->visit_held_out(index, [&](const calibration::LayerInput& input) { trial.measure(input); });
    context.advance("held-out inputs", index + 1, inputs->held_out_size());
  }
  trial.combine(context.ranks);
  v1::Report result;
  on_leader(context.ranks, [&] {
    *result.add_calibrate() = trial.report();
    if (model::is_expert(context.task.part())) result.mutable_calibrate(0)->set_expert(context.task.part());
    const v1::CalibrationReport& errors = result.calibrate(0);
    if (!std::isfinite(errors.error_after())) throw PermanentError("the error on the held-out inputs is not finite");
    check_not_diverged(context, "the error on the held-out inputs", errors.error_before(), errors.error_after());
    return 0;
  });
  if (!context.is_leader()) return result;
  const v1::CalibrationReport& errors = result.calibrate(0);
  spdlog::info("held-out error {:.4g} before, {:.4g} with top-k, {:.4g} after; {} of {} heads stay with top-k",
               errors.error_before(), errors.error_top_k(), errors.error_after(), errors.top_k_heads(), errors.heads());
  v1::Event event;
  event.mutable_calibrated()->set_sparsity(sparsity);
  event.mutable_calibrated()->set_error_before(errors.error_before());
  event.mutable_calibrated()->set_error_after(errors.error_after());
  context.supervisor.report(event);

  const model::Router router = trial.best();
  const std::filesystem::path draft = context.fence.draft("router");
  model::write_router(draft, router);
  context.result.publish(draft, context.paths.router(sparsity));
  const at::ScalarType type = context.job.calibrate().has_recordings() ? at::kFloat : context.type;
  result.set_kernel(kernels::kernel_name(context.device, trial.head_dim(), type));
  return result;
}

ArtifactList inputs(const Context& context) {
  return context.job.calibrate().has_recordings() ? ArtifactList() : base_inputs(context);
}

std::vector<Product> products(const Context& context, const v1::Report& /*result*/) {
  return {{context.paths.router(context.task.sparsity())}};
}

}  // namespace

const Stage kCalibrate{.inputs = inputs, .run = calibrate, .products = products};

}  // namespace sla2::engine
