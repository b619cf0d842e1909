#include "job/plan/disk.h"

#include <algorithm>
#include <cmath>
#include <numeric>

#include "base/object_address.h"
#include "job/clips/clip_list.h"
#include "job/plan/memory_model.h"
#include "job/plan/plan.h"
#include "model/files/contents.h"
#include "model/files/stored_parts.h"

namespace sla2 {
namespace {

constexpr double kGibPerNumber = 4.0 / (1U << 30U);

double numbers_in(const model::DitConfig& config, int64_t lora_rank) {
  int64_t count = 0;
  for (const auto& [name, shape] : model::parameter_shapes(config)) {
    if (lora_rank == 0) count += std::reduce(shape.begin(), shape.end(), int64_t{1}, std::multiplies{});
    if (lora_rank > 0 && name.starts_with("blocks.") && shape.size() == 2) count += lora_rank * (shape[0] + shape[1]);
  }
  return static_cast<double>(count);
}

// Each has the weights and Adam's two moments.
double checkpoint_gib(const v1::Training& settings, double numbers, double carried = 0) {
  const int saved = (settings.steps() - 1) / settings.checkpoint_every() + 1;
  const int64_t kept = checkpoints_kept(settings);
  const int64_t most = kept == 0 ? saved : std::min<int64_t>(saved, kept + 1);
  return static_cast<double>(most) * ((settings.ema() > 0 ? 4 : 3) * numbers + carried) * kGibPerNumber;
}

double part_gib(const std::string& source, model::Part part) {
  double bytes = 0;
  if (part == model::Part::kCodec && model::is_pixels_source(source)) return 0;
  const model::PartFiles files(source, part);
  const std::vector<std::filesystem::path> weights = files.weights();
  // Of a file with several parts, an export takes only this one's tensors.
  if (!weights.empty() && model::contents_of(weights.front()).parts.size() > 1) {
    const model::WeightIndex index = model::index_part(files, part, std::identity());
    for (const auto& [name, tensor] : index.stored()) bytes += static_cast<double>(tensor.bytes);
  } else {
    for (const std::filesystem::path& file : weights) {
      std::error_code absent;
      const uintmax_t size = std::filesystem::file_size(file, absent);
      if (!absent) bytes += static_cast<double>(size);
    }
  }
  return bytes / (1U << 30U);
}

double cache_gib(const v1::Job& job, const model::DitConfig& config) {
  constexpr double kBytesPerTextToken = 4;
  // A picture that is given in further channels is as long as its video.
  const double latents =
      most_tokens(job) * static_cast<double>(config.input_channels() * model::kPatch * model::kPatch);
  double numbers = 0;
  for (const ListedClip& clip : find_clips(job).clips) {
    if (!clip.fault.empty()) continue;
    if (reads_clips(job) || !job.data().has_prompts())
      numbers += latents * static_cast<double>(job.data().has_prompts() ? clip.to_sample : job.data().windows());
    for (const std::string& caption : clip.captions) {
      const double tokens =
          std::min<double>(static_cast<double>(caption.size()) / kBytesPerTextToken + 1, model::kTextLength);
      numbers += tokens * static_cast<double>(config.text_dim);
    }
  }
  return numbers * kGibPerNumber;
}

}  // namespace

DiskEstimate estimate_disk(const v1::Job& job) {
  DiskEstimate disk;
  for (const v1::Task& task : plan_tasks(job)) {
    const v1::Job& own = variant_of(job, task.variant());
    if (!own.has_model()) continue;
    const model::DitConfig config = transformer_config(own.model());
    const double weights = numbers_in(config, 0);
    if (task.stage() == v1::STAGE_PREPARE) {
      if (!is_address(own.data().path())) disk.cache += cache_gib(own, config);
    } else if (task.stage() == v1::STAGE_PRETRAIN) {
      disk.checkpoints += checkpoint_gib(settings::training_of(own.pretrain()), weights);
      disk.models += weights * kGibPerNumber;
    } else if (task.stage() == v1::STAGE_CALIBRATE) {
      const auto projections = static_cast<double>(2 * config.layers * config.dim * config.head_dim());
      if (task.steps() > 0) disk.checkpoints += checkpoint_gib(settings::training_of(own.calibrate()), projections);
      disk.models += projections * kGibPerNumber;
    } else if (is_tuning(task.stage())) {
      const Workload work = workload_of(own, sizes_of(config), task.stage());
      const double trained = numbers_in(config, std::llround(work.lora_rank));
      disk.checkpoints +=
          checkpoint_gib(training_settings(own, task.stage()), trained + work.interval_weights, work.carried_numbers);
      if (work.critic_updates > 0) disk.checkpoints += checkpoint_gib(critic_settings(own), trained);
      disk.models += work.interval_weights * kGibPerNumber;
    } else if (task.stage() == v1::STAGE_EXPORT) {
      const int copies = 1 + (own.export_().single_file() ? 1 : 0) + (own.export_().has_comfyui() ? 1 : 0);
      disk.models += static_cast<double>(copies * std::ssize(model_spec(own).parts())) * weights * kGibPerNumber +
                     part_gib(text_encoder_source(own.model()), model::Part::kTextEncoder) +
                     part_gib(codec_source(own.model()), model::Part::kCodec);
    }
  }
  return disk;
}

}  // namespace sla2
