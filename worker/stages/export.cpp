#include "model/model_folder.h"
#include "worker/stages/handover.h"
#include "worker/stages/stages.h"

namespace sla2::stages {

v1::Report export_model(const Context& context) {
  const SparseModel model = load_calibrated_model(context, load_dataset(context));
  apply_finetuning(context, model);

  if (context.job.export_().single_file()) {
    const std::filesystem::path file = context.fence.draft("transformer.safetensors");
    model::save_dit_file(model.dit, file);
    context.fence.publish(file, context.paths.single_file());
  }
  // It may be the only copy of the weights, and so is never replaced.
  if (std::filesystem::exists(context.paths.model())) return {};
  const std::filesystem::path draft = context.fence.draft("model");
  model::write_pipeline(draft, model.dit, part_sources(context.job));
  model::write_sparse_settings(draft, model.settings);
  context.fence.publish(draft, context.paths.model());
  return {};
}

}  // namespace sla2::stages
