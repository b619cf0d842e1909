#include "model/model_folder.h"
#include "worker/stages/handover.h"
#include "worker/stages/stages.h"

namespace sla2::stages {

v1::Report export_model(const Context& context) {
  const SparseModel model = load_calibrated_model(context, load_dataset(context));
  apply_finetuning(context, model);

  const v1::Model& parts = context.job.model();
  const std::filesystem::path draft = context.fence.draft("model");
  model::write_pipeline(draft, model.dit,
                        {.text_encoder = parts.has_text_encoder() ? parts.text_encoder() : parts.base(),
                         .codec = parts.has_vae() ? parts.vae() : parts.base()});
  model::write_sparse_settings(draft, model.settings);
  context.fence.publish(draft, context.paths.model());
  return {};
}

}  // namespace sla2::stages
