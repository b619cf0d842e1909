#include <spdlog/spdlog.h>

#include "kernels/attention.h"
#include "worker/stages/diffusion_training.h"
#include "worker/stages/handover.h"
#include "worker/stages/stages.h"

namespace sla2::stages {

v1::Report finetune(const Context& context) {
  const v1::Finetune& settings = context.job.finetune();
  const data::Dataset dataset = load_dataset(context);
  const SparseModel model = load_calibrated_model(context, dataset);

  // An earlier evaluation was of the model that this one replaces.
  if (context.is_leader()) context.journal.withdraw(v1::STAGE_EVALUATE);

  v1::Report result;
  result.set_kernel(kernels::kernel_name(at::kCPU, model.dit.config().head_dim()));
  result.set_quantization(kernels::quantization_name(model.settings.quantization));
  spdlog::info("attention runs on {} in {}", result.kernel(), result.quantization());

  train_diffusion(context, TrainingSettings(settings),
                  {dataset, training::Key(context.job.seed(), training::Purpose::kFinetune)}, model.dit,
                  model.attention(), {.parameters = model.alphas(), .learning_rate = settings.alpha_learning_rate()});
  return result;
}

}  // namespace sla2::stages
