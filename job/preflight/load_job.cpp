#include "job/preflight/load_job.h"

#include "base/error.h"
#include "job/output/output_folder.h"
#include "job/preflight/check_inputs.h"
#include "job/spec/job_model.h"
#include "job/spec/settings.h"

namespace sla2 {
namespace {

namespace fs = std::filesystem;

v1::Job settings_of(const model::RouterSettings& router) {
  v1::Job job;
  v1::Attention& attention = *job.mutable_attention();
  settings::add_value(attention, *v1::Attention::descriptor()->FindFieldByName("method"), router.scheme.method);
  attention.set_order(router.scheme.tiles ? v1::Attention::ORDER_TILES : v1::Attention::ORDER_RASTER);
  attention.set_tail(router.scheme.centroids ? v1::Attention::TAIL_CENTROID : v1::Attention::TAIL_LINEAR);
  job.mutable_finetune()->set_sparsity(router.sparsity);
  return job;
}

// A job that tunes a converted model further keeps its kind of attention and its sparsity, unless it gives others.
// A base model that cannot be read is left for check_inputs().
void inherit_from_base(v1::Job& job) {
  if (!job.has_finetune() || job.has_calibrate()) return;
  v1::Job from;
  try {
    const std::optional<model::RouterSettings> router = base_router_settings(job.model());
    if (!router) return;
    // A job that has begun stays what it was.
    from = has_begun(job.output()) ? stored_job(job.output()) : settings_of(*router);
  } catch (const InputError&) {
    return;
  }
  v1::Attention& attention = *job.mutable_attention();
  if (!attention.has_method()) attention.set_method(from.attention().method());
  if (!attention.has_order()) attention.set_order(from.attention().order());
  if (!attention.has_tail()) attention.set_tail(from.attention().tail());
  if (!job.finetune().has_sparsity()) job.mutable_finetune()->set_sparsity(from.finetune().sparsity());
}

}  // namespace

v1::Job load_job(const fs::path& path, const std::vector<std::string>& overrides) {
  Faults faults;
  return read_job_file(path, overrides, inherit_from_base, faults);
}

v1::Job load_checked_job(const fs::path& path, const std::vector<std::string>& overrides) {
  Faults faults;
  v1::Job job = read_job_file(path, overrides, inherit_from_base, faults);
  check_inputs(job, std::move(faults));
  return job;
}

}  // namespace sla2
