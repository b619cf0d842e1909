#include "worker/engine/task/previews.h"

#include <fmt/format.h>
#include <spdlog/spdlog.h>

#include "base/digest.h"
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

fs::path video_in(const fs::path& folder, int index) { return folder / fmt::format("{}.mp4", index + 1); }

std::string digest_of(const at::Tensor& tensor) {
  if (!tensor.defined()) return "";
  const at::Tensor whole = tensor.cpu().contiguous();
  return c10::str(digest({static_cast<const char*>(whole.const_data_ptr()), whole.nbytes()}), whole.sizes());
}

// Its name stands for all that the videos depend on, since a job's prompts and sampler may be edited while it trains.
fs::path base_folder(const Context& context, const SampleRequests& requests) {
  std::string causes = std::to_string(requests.fps());
  for (const v1::Artifact& input : context.result.origin().inputs()) {
    if (input.role() != kClips && !input.role().starts_with(kRouter)) causes += input.digest();
  }
  for (int index = 0; index < requests.size(); ++index) {
    const auto [text, noise, sampler] = requests.for_base(index);
    for (const at::Tensor& tensor : {text.prompt, text.negative, text.picture, noise}) causes += digest_of(tensor);
    causes += fmt::format(" {} {} {} {} {};", sampler.steps, sampler.guidance, sampler.shift,
                          static_cast<int>(sampler.solver), fmt::join(sampler.sigmas, ","));
  }
  return context.paths.previews() / ("base-" + digest(causes).substr(0, 12));
}

// Days of training are worth more than its videos.
void publish_or_warn(const Context& context, const std::string& whose, const std::function<void()>& publish) {
  if (!context.is_leader()) return;
  try {
    publish();
  } catch (const std::exception& error) {
    spdlog::warn("{} has no videos: {}", whose, error.what());
  }
}

}  // namespace

Previews::Previews(const Context& context, const data::Dataset& dataset, const training::Recipe& recipe)
    : context_(context),
      every_(context.job.finetune().sample_every()),
      requests_(context, dataset, every_ > 0 ? kMostPrompts : 0) {
  if (requests_.size() == 0 || every_ > context.task.steps()) return;
  const int64_t is_missing = on_leader(context.ranks, [&] {
    base_ = base_folder(context, requests_);
    return fs::exists(base_) ? 0 : 1;
  });
  if (is_missing != 0) sample_base(dataset, recipe);
}

// An untrained, dense trainee is the base. The ranks share it as they will the real one, so it fits wherever that does.
void Previews::sample_base(const data::Dataset& dataset, const training::Recipe& recipe) const {
  if (context_.is_leader()) spdlog::info("sampling the base model's videos, for finetune.sample_every");
  training::Trainee base({.base = base_weights(context_, dataset), .lora = recipe.lora},
                         parallelism_of(context_, context_.ranks));
  const std::vector<at::Tensor> latents = sample(base, [&](int index) { return requests_.for_base(index); });
  publish_or_warn(context_, "the base model", [&] {
    const fs::path draft = context_.fence.draft("base-preview");
    decode(latents, draft);
    context_.fence.publish(draft, base_);
  });
}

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
    latents = sample(trainee, [&](int index) { return requests_.for_tuned(index, context_.task.stage()); });
  } catch (const Stopped&) {
    // The next step hears of the request, and saves.
    return;
  }
  publish_or_warn(context_, fmt::format("step {}", step), [&] { publish(step, latents); });
}

std::vector<at::Tensor> Previews::sample(training::Trainee& trainee,
                                         const std::function<sample::Request(int)>& request_for) const {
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
    const sample::Request request = request_for(std::min(index, requests_.size() - 1));
    const at::Tensor latents = model::sample_latents([&](size_t) { return trainee.network().denoiser(); },
                                                     request.prompt, request.noise, request.sampler, stop_if_asked);
    if (index < requests_.size() && trainee.group().rank() == 0) all[index].copy_(latents);
  }
  for (const at::Tensor& latents : all) ranks.all_reduce(latents);
  return all;
}

std::vector<v1::Motion> Previews::decode(const std::vector<at::Tensor>& latents, const fs::path& folder) const {
  if (!std::ranges::all_of(latents, [](const at::Tensor& one) { return one.isfinite().all().item<bool>(); }))
    throw std::runtime_error("sampling gave NaN or infinity");
  const std::unique_ptr<model::Codec> codec = model::load_codec(codec_source(context_.job.model()), context_.device);
  create_folders(folder);
  std::vector<v1::Motion> motions;
  for (int index = 0; index < requests_.size(); ++index) {
    const at::Tensor video = codec->decode(latents[index]);
    sample::write_mp4(video_in(folder, index), video, requests_.fps());
    motions.push_back(sample::motion_of(video, sample::flow_of(video)));
  }
  return motions;
}

void Previews::publish(int64_t step, const std::vector<at::Tensor>& latents) const {
  const fs::path folder = context_.paths.preview(step);
  const fs::path draft = context_.fence.draft("preview");
  const std::vector<v1::Motion> motions = decode(latents, draft);
  v1::Report report;
  report.set_format_version(kResultVersion);
  v1::Preview& preview = *report.add_previews();
  preview.set_step(static_cast<int32_t>(step));
  for (int index = 0; index < requests_.size(); ++index) {
    v1::SampleReport& sample = *preview.add_samples();
    sample.set_prompt(requests_.prompts()[index]);
    *sample.mutable_tuned()->mutable_motion() = motions[index];
    if (const fs::path base = video_in(base_, index); fs::exists(base))
      sample.mutable_base()->set_path(base.lexically_relative(context_.paths.root()));
  }
  write_file(draft / OutputPaths::kPreview, report_json(report));
  context_.fence.publish(draft, folder);
  context_.journal.summarize();
  spdlog::info("the videos of step {} are in {}", step, folder.string());
}

}  // namespace sla2::engine
