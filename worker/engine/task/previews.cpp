#include "worker/engine/task/previews.h"

#include <spdlog/spdlog.h>

#include "base/files.h"
#include "job/output/report_json.h"
#include "job/output/task_files.h"
#include "model/wan/codec.h"
#include "worker/engine/sampling/motion.h"
#include "worker/engine/sampling/mp4.h"
#include "worker/engine/task/task_inputs.h"
#include "worker/engine/task/together.h"

namespace sla2::engine {
namespace {

namespace fs = std::filesystem;

constexpr size_t kMostPrompts = 4;

}  // namespace

Previews::Previews(const Context& context, const data::Dataset& dataset)
    : context_(context),
      every_(context.job.finetune().sample_every()),
      requests_(context, dataset, every_ > 0 ? kMostPrompts : 0) {}

void Previews::resume(int64_t step, training::Trainee& trainee) const {
  const int64_t is_missing = on_leader(context_.ranks, [&] {
    std::error_code absent;
    const std::vector<fs::path> folders(fs::directory_iterator(context_.paths.previews(), absent), {});
    for (const fs::path& folder : folders) {
      if (folder > context_.paths.preview(step) && fs::exists(folder / OutputPaths::kPreview))
        context_.fence.remove(folder);
    }
    return step > 0 && !fs::exists(context_.paths.preview(step)) ? 1 : 0;
  });
  if (is_missing != 0) after_step(step, trainee);
}

void Previews::after_step(int64_t step, training::Trainee& trainee) const {
  if (every_ == 0 || step % every_ != 0) return;
  std::vector<at::Tensor> latents;
  try {
    latents = sample(trainee);
  } catch (const Stopped&) {
    // The next step hears of the request, and saves.
    return;
  }
  if (!context_.is_leader()) return;
  try {
    publish(step, latents);
  } catch (const std::exception& error) {
    // Days of training are worth more than its videos.
    spdlog::warn("step {} has no videos: {}", step, error.what());
  }
}

std::vector<at::Tensor> Previews::sample(training::Trainee& trainee) const {
  parallel::Communicator& ranks = trainee.ranks();
  const int groups = ranks.size() / trainee.group().size();
  const auto stop_if_asked = [&](int64_t, int64_t) {
    if (ranks.any(context_.supervisor.wants_stop())) throw Stopped();
  };
  std::vector<at::Tensor> all;
  all.reserve(requests_.size());
  for (int index = 0; index < requests_.size(); ++index) all.push_back(at::zeros_like(requests_.for_base(index).noise));
  for (int first = 0; first < requests_.size(); first += groups) {
    const int index = first + ranks.rank() / trainee.group().size();
    // A group with no prompt left has to make the same calls, and repeats the last.
    const sample::Request request = requests_.for_tuned(std::min(index, requests_.size() - 1), context_.task.stage());
    const at::Tensor latents = model::sample_latents([&](size_t) { return trainee.network().denoiser(); },
                                                     request.prompt, request.noise, request.sampler, stop_if_asked);
    if (index < requests_.size() && trainee.group().rank() == 0) all[index].copy_(latents);
  }
  for (const at::Tensor& latents : all) ranks.all_reduce(latents);
  return all;
}

void Previews::publish(int64_t step, const std::vector<at::Tensor>& latents) const {
  if (!std::ranges::all_of(latents, [](const at::Tensor& one) { return one.isfinite().all().item<bool>(); }))
    throw std::runtime_error("sampling gave NaN or infinity");
  const std::unique_ptr<model::Codec> codec = model::load_codec(codec_source(context_.job.model()), context_.device);
  const fs::path folder = context_.paths.preview(step);
  const fs::path draft = context_.fence.draft("preview");
  create_folders(draft);
  v1::Report report;
  report.set_format_version(kResultVersion);
  v1::Preview& preview = *report.add_previews();
  preview.set_step(static_cast<int32_t>(step));
  for (int index = 0; index < requests_.size(); ++index) {
    const at::Tensor video = codec->decode(latents[index]);
    sample::write_mp4(draft / fmt::format("{}.mp4", index + 1), video, requests_.fps());
    v1::SampleReport& sample = *preview.add_samples();
    sample.set_prompt(requests_.prompts()[index]);
    *sample.mutable_tuned()->mutable_motion() = sample::motion_of(video, sample::flow_of(video));
  }
  write_file(draft / OutputPaths::kPreview, report_json(report));
  context_.fence.publish(draft, folder);
  context_.journal.summarize();
  spdlog::info("the videos of step {} are in {}", step, folder.string());
}

}  // namespace sla2::engine
