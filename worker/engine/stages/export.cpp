#include <spdlog/spdlog.h>

#include <nlohmann/json.hpp>

#include "base/error.h"
#include "base/files.h"
#include "job/remote/delivery.h"
#include "model/wan/model_folder.h"
#include "worker/engine/stages/stages.h"
#include "worker/engine/task/arrival.h"
#include "worker/engine/task/comfyui.h"

namespace sla2::engine {
namespace {

namespace fs = std::filesystem;

// That of stage 3 would be of no use without the intervals.
bool exports_lora(const v1::Job& job) { return job.finetune().has_lora() && !job.has_few_step(); }

// The job's settings for sampling may have changed since the weights were written.
void mend_sampling(const Context& context, const data::Dataset& dataset) {
  const fs::path draft = context.fence.draft("settings");
  const model::StoredSampling sampling = sampling_of(context.job, dataset, last_tuning(context.job));
  model::write_sampling(draft, sampling);
  for (const fs::path& file : model::sampling_files(draft))
    context.result.publish(file, context.paths.model() / file.lexically_relative(draft));

  // diffusers takes the scheduler's class from here, whatever its own file says.
  const fs::path path = context.paths.model() / model::kPipelineIndex;
  auto index = nlohmann::ordered_json::parse(read_file(path), nullptr, /*allow_exceptions=*/false);
  if (!index.is_object()) throw InputError(path.string() + " is damaged; remove it, and run the job again");
  const nlohmann::ordered_json scheduler =
      nlohmann::ordered_json::array({"diffusers", model::scheduler_class(sampling)});
  if (std::exchange(index["scheduler"], scheduler) != scheduler) context.fence.write(path, index.dump(2) + "\n");
}

remote::Delivery delivery_of(const Context& context) {
  return {context.whole_job, context.task.variant(), context.storage, watch_for(context.supervisor)};
}

v1::Report export_model(const Context& context) {
  const data::Dataset dataset = load_dataset(context);
  // The other files hold the same weights as the model folder, and so are written whenever that is.
  const bool has_model = context.result.is_whole(context.paths.model());
  const auto write_unless_whole = [&](const fs::path& path, bool is_wanted, const auto& write, bool may_stand = true) {
    if (!is_wanted && !has_model && fs::exists(path)) context.result.set_aside(path);
    if (!is_wanted || (may_stand && has_model && context.result.is_whole(path))) return;
    const fs::path draft = context.fence.draft(path.filename().string());
    write(draft);
    if (fs::exists(draft)) context.result.publish(draft, path);
  };
  for (const JobFiles& part : context.each_part()) {
    write_unless_whole(part.paths.single_file(), context.job.export_().single_file(),
                       [&](const fs::path& file) { model::save_dit_file(tuned_model(part, dataset).weights, file); });
    const fs::path lora = part.paths.lora();
    write_unless_whole(lora, exports_lora(context.job), [&](const fs::path& file) {
      const TunedModel tuned = tuned_model(part, dataset);
      if (!tuned.lora.tensors.empty()) return model::save_lora(tuned.lora, file);
      if (context.result.is_whole(lora)) return;
      spdlog::warn("{} cannot be written again without the last checkpoint", lora.filename().string());
      if (fs::exists(lora)) context.result.set_aside(lora);
    });
  }
  // It holds settings too, which are all that may have changed.
  write_unless_whole(
      context.paths.comfyui(), context.job.export_().has_comfyui(),
      [&](const fs::path& folder) {
        write_comfyui(tuned_pipeline(context, dataset), context.job.name(), context.job.export_().comfyui(), folder);
      },
      /*may_stand=*/false);
  write_unless_whole(context.paths.model(), true,
                     [&](const fs::path& folder) { write_model(tuned_pipeline(context, dataset), folder); });
  if (has_model) mend_sampling(context, dataset);
  if (context.job.export_().has_to()) delivery_of(context).send(context.artifacts, context.fence);
  return {};
}

// The other parts of the model are the base's, or settings that a user may well edit.
std::vector<Product> products(const Context& context, const v1::Report& /*result*/) {
  std::vector<Product> products;
  for (const OutputPaths& part : context.paths.each_part()) {
    products.push_back({part.exported_transformer()});
    if (scheme_of(context.job).spec().is_sparse) products.push_back({part.exported_router()});
    if (context.job.has_few_step()) products.push_back({part.interval_layers()});
    if (context.job.export_().single_file()) products.push_back({part.single_file()});
    if (exports_lora(context.job)) products.push_back({part.lora()});
  }
  products.push_back({context.paths.model(), /*has_digests=*/false});
  if (context.job.export_().has_comfyui()) products.push_back({context.paths.comfyui(), /*has_digests=*/false});
  return products;
}

bool stands(const Context& context) {
  return context.result.has_all(products(context, {})) &&
         (!context.job.export_().has_to() || delivery_of(context).stands());
}

}  // namespace

const Stage kExport{.inputs = [](const Context& context) { return tuned_inputs(context); },
                    .run = export_model,
                    .products = products,
                    .stands = stands};

}  // namespace sla2::engine
