#include "worker/stages/handover.h"

#include <ATen/ATen.h>
#include <fmt/format.h>

#include "common/error.h"
#include "common/files.h"
#include "model/model_folder.h"
#include "worker/stages/step_loop.h"

namespace sla2::stages {
namespace {

kernels::Quantization choose_quantization(v1::Attention::Quantization setting) {
  switch (setting) {
    case v1::Attention::QUANTIZATION_NONE:
      return kernels::Quantization::kNone;
    case v1::Attention::QUANTIZATION_FP8:
      return kernels::Quantization::kFp8;
    default:
      return kernels::Quantization::kInt8;
  }
}

model::Router load_router(const Context& context, const model::DitConfig& config, const data::Dataset& dataset) {
  const double sparsity = context.job.finetune().sparsity();
  const auto [frames, rows, columns] = dataset.grid();
  const model::Grid grid{frames, rows, columns};
  if (!context.job.has_calibrate())
    return model::top_k_router(config.layers, config.heads, config.head_dim(), grid, sparsity);
  model::Router router = model::read_router(context.paths.router(sparsity));
  model::check_router_fits(router, config);
  if (!router.grid) {
    throw InputError(
        "the recordings have no grid in their metadata, so their router's alpha cannot be laid over the clips");
  }
  return router;
}

}  // namespace

data::Dataset load_dataset(const Context& context) {
  return {data::manifest_from_json(read_file(context.paths.dataset())), context.job.data().cache()};
}

model::Dit load_initial_model(const Context& context, const data::Dataset& dataset) {
  const v1::Model& settings = context.job.model();
  if (settings.has_new_()) {
    const v1::NewModel& sizes = settings.new_();
    return model::random_dit({sizes.dim(), sizes.heads(), sizes.layers(), sizes.ffn_dim(), dataset.text_width()},
                             context.job.seed());
  }
  model::Dit dit = model::load_dit(settings.base());
  if (dit.config().text_dim != dataset.text_width()) {
    throw InputError(fmt::format("{} takes text features of width {}, but the text encoder gives {}", settings.base(),
                                 dit.config().text_dim, dataset.text_width()));
  }
  return dit;
}

model::NamedTensors SparseModel::alphas() const {
  model::NamedTensors tensors = model::router_tensors(settings.router);
  std::erase_if(tensors, [](const auto& entry) { return !entry.first.ends_with(".alpha_logit"); });
  return tensors;
}

model::Dit load_base_model(const Context& context, const data::Dataset& dataset) {
  return context.job.has_pretrain() ? model::load_dit(context.paths.pretrained())
                                    : load_initial_model(context, dataset);
}

SparseModel load_calibrated_model(const Context& context, const data::Dataset& dataset) {
  const model::Dit dit = load_base_model(context, dataset);
  return {dit,
          {load_router(context, dit.config(), dataset), choose_quantization(context.job.attention().quantization())}};
}

void apply_finetuning(const Context& context, const SparseModel& model) {
  const checkpoint::Checkpoints checkpoints(context.paths.finetune_checkpoints());
  const int64_t last = context.job.finetune().steps();
  if (checkpoints.newest_intact() != last) {
    throw PermanentError(checkpoints.path(last).string() +
                         " is missing or damaged; run the job again to redo its last steps");
  }
  model::NamedTensors weights = model.alphas();
  weights.insert(model.dit.parameters().begin(), model.dit.parameters().end());
  checkpoints.restore(last, {{kWeights, weights}});
}

}  // namespace sla2::stages
