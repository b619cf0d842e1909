#include "job/preflight/check_base.h"

#include "base/error.h"
#include "base/text.h"
#include "job/output/checkpoint_folder.h"
#include "job/spec/job_model.h"
#include "model/files/awaited_parts.h"
#include "model/files/finite_weights.h"
#include "model/files/relatives.h"
#include "model/files/stored_dit.h"
#include "model/files/stored_lora.h"
#include "model/files/weight_files.h"

namespace sla2 {

std::set<std::string> check_base(const v1::Model& model) {
  if (std::error_code absent; exists(std::filesystem::path(model.base()) / CheckpointFolder::kManifest, absent))
    throw InputError("it is a checkpoint; give it as finetune.from, or `sla2 export` it and give that");
  const model::DitConfig config = transformer_config(model);
  const model::StoredModel stored = model::identify_model(model.base(), model.low_noise());
  std::set<std::string> doubts;
  for (const std::string& source : stored.transformers) {
    if (const auto router = model::find_router(source)) model::check_router_file(*router, config);
    if (!model::PartFiles(source, model::Part::kDit).weights().empty()) {
      model::check_finite(model::index_dit(source).weights, model::parameter_shapes(config));
    } else {
      const bool is_awaited = model::awaits_download(model.base(), model::Part::kDit, /*is_base=*/true);
      doubts.insert(is_awaited
                        ? model.base() + " is checked by its settings alone; a run checks the weights"
                        : printable(source) +
                              " has only its config.json, so its parts were not checked; a run needs the weights");
    }
  }
  for (const std::string& doubt : model::doubts_about(stored)) doubts.insert(doubt);
  return doubts;
}

void check_lora(const v1::Model& model, const v1::GivenLora& lora) {
  model::index_lora(lora.path(), transformer_config(model));
  model::check_finite(lora.path(), model::index_weight_files({lora.path()}).tensors);
}

}  // namespace sla2
