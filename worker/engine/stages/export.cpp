#include <spdlog/spdlog.h>

#include <nlohmann/json.hpp>

#include "base/error.h"
#include "base/files.h"
#include "model/wan/model_folder.h"
#include "worker/engine/stages/stages.h"
#include "worker/engine/task/pipeline.h"

namespace sla2::engine {
namespace {

namespace fs = std::filesystem;

// That of stage 3 would be of no use without the intervals.
bool exports_lora(const v1::Job& job) { return job.finetune().has_lora() && !job.has_few_step(); }

// The job's settings for sampling may have changed since the weights were written.
void mend_sampling(const Context& context, const data::Dataset& dataset) {
  const fs::path draft = context.fence.draft("settings");
  const model::StoredSampling sampling = sampling_of(context.job, dataset, tuning_stages(context.job).back());
  model::write_sampling(draft, sampling);
  for (const fs::path& file : model::sampling_files(draft))
    context.result.publish(file, context.paths.model() / file.lexically_relative(draft));

  // diffusers takes the scheduler's class from here, whatever its own file says.
  const fs::path path = context.paths.model() / "model_index.json";
  auto index = nlohmann::ordered_json::parse(read_file(path), nullptr, /*allow_exceptions=*/false);
  if (!index.is_object()) throw InputError(path.string() + " is damaged; remove it, and run the job again");
  const nlohmann::ordered_json scheduler =
      nlohmann::ordered_json::array({"diffusers", model::scheduler_class(sampling)});
  if (std::exchange(index["scheduler"], scheduler) != scheduler) context.fence.write(path, index.dump(2) + "\n");
}

v1::Report export_model(const Context& context) {
  const data::Dataset dataset = load_dataset(context);
  // The other files hold the same weights as the model folder, and so are written whenever that is.
  const bool has_model = context.result.is_whole(context.paths.model());
  const auto write_unless_whole = [&](const fs::path& path, const auto& write) {
    if (has_model && context.result.is_whole(path)) return;
    const fs::path draft = context.fence.draft(path.filename().string());
    write(tuned_model(context, dataset), draft);
    if (fs::exists(draft)) context.result.publish(draft, path);
  };
  if (context.job.export_().single_file()) {
    write_unless_whole(context.paths.single_file(), [](const TunedModel& tuned, const fs::path& file) {
      model::save_dit_file(tuned.weights, file);
    });
  }
  if (exports_lora(context.job)) {
    write_unless_whole(context.paths.lora(), [&](const TunedModel& tuned, const fs::path& file) {
      if (!tuned.lora.tensors.empty()) return model::save_lora(tuned.lora, file);
      if (context.result.is_whole(context.paths.lora())) return;
      spdlog::warn("lora.safetensors cannot be written again without the last checkpoint");
      if (fs::exists(context.paths.lora())) context.result.set_aside(context.paths.lora());
    });
  }
  const auto withdraw_unless = [&](bool is_wanted, const fs::path& file) {
    if (!is_wanted && !has_model && fs::exists(file)) context.result.set_aside(file);
  };
  withdraw_unless(context.job.export_().single_file(), context.paths.single_file());
  withdraw_unless(exports_lora(context.job), context.paths.lora());
  write_unless_whole(context.paths.model(), [&](const TunedModel& tuned, const fs::path& folder) {
    write_model(pipeline_of(context, dataset, tuned, tuning_stages(context.job).back()), folder);
  });
  if (has_model) mend_sampling(context, dataset);
  return {};
}

// The other parts of the model are the base's, or settings that a user may well edit.
std::vector<Product> products(const Context& context, const v1::Report& /*result*/) {
  const fs::path model = context.paths.model();
  std::vector<Product> products{{model / "transformer"}};
  if (scheme_of(context.job).spec().is_sparse) products.push_back({model / "sla2"});
  if (context.job.has_few_step()) products.push_back({context.paths.interval_layers()});
  products.push_back({model, /*has_digests=*/false});
  if (context.job.export_().single_file()) products.push_back({context.paths.single_file()});
  if (exports_lora(context.job)) products.push_back({context.paths.lora()});
  return products;
}

}  // namespace

const Stage kExport{
    .inputs = [](const Context& context) { return tuned_inputs(context); }, .run = export_model, .products = products};

}  // namespace sla2::engine
