#include "worker/stages/handover.h"

#include <ATen/ATen.h>
#include <spdlog/spdlog.h>

#include "common/error.h"
#include "common/files.h"
#include "model/text_encoder.h"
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
  return router;
}

}  // namespace

data::Dataset load_dataset(const Context& context) {
  return {data::manifest_from_json(read_file(context.paths.dataset())), context.job.data().cache()};
}

model::PipelineSources part_sources(const v1::Job& job) {
  const v1::Model& parts = job.model();
  return {.text_encoder = parts.has_text_encoder() ? parts.text_encoder() : parts.base(),
          .codec = parts.has_vae() ? parts.vae() : parts.base()};
}

void check_base_model(const v1::Job& job) {
  if (!job.model().has_base()) return;
  const int64_t expected = model::StoredDit(job.model().base()).config().text_dim;
  const int64_t width = model::text_encoder_width(part_sources(job).text_encoder);
  if (width == expected) return;
  throw InputError(fmt::format("{} takes text features of width {}, but the text encoder gives {}", job.model().base(),
                               expected, width));
}

model::Dit load_initial_model(const Context& context, const data::Dataset& dataset) {
  const v1::Model& settings = context.job.model();
  if (settings.has_new_()) {
    const v1::NewModel& sizes = settings.new_();
    return model::random_dit({sizes.dim(), sizes.heads(), sizes.layers(), sizes.ffn_dim(), dataset.text_width()},
                             context.job.seed());
  }
  return model::load_dit(settings.base());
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
  if (checkpoints.newest_intact() == last) {
    model::NamedTensors weights = model.alphas();
    weights.insert(model.dit.parameters().begin(), model.dit.parameters().end());
    checkpoints.restore(last, {{kWeights, weights}});
  } else if (const auto exported = model::read_sparse_settings(context.paths.model())) {
    spdlog::info("{} is gone, so the tuned weights come from the exported model", checkpoints.path(last).string());
    model::StoredDit stored(context.paths.model());
    for (const auto& [name, weight] : model.dit.parameters()) weight.copy_(stored.take(name, at::kCPU, at::kFloat));
    const model::NamedTensors router = model::router_tensors(exported->router);
    for (const auto& [name, alpha] : model.alphas()) alpha.copy_(router.at(name));
  } else {
    throw PermanentError(checkpoints.path(last).string() +
                         " is missing or damaged; run the job again to redo its last steps");
  }
}

}  // namespace sla2::stages
