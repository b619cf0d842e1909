#include "worker/engine/task/prompt_sampler.h"

#include <fmt/core.h>
#include <spdlog/spdlog.h>

#include <nlohmann/json.hpp>

#include "base/files.h"
#include "worker/engine/sampling/motion.h"
#include "worker/engine/sampling/mp4.h"
#include "worker/engine/sampling/similarity.h"
#include "worker/engine/task/task_inputs.h"

namespace sla2::engine {

namespace fs = std::filesystem;

PromptSampler::PromptSampler(const Context& context, const data::Dataset& dataset)
    : context_(context), requests_(context, dataset) {
  if (size() > 0) codec_ = model::load_codec(codec_source(context.job.model()), context.device);
}

v1::SampleReport PromptSampler::sample_base(int index, const model::Experts& experts) const {
  v1::SampleReport report;
  report.set_prompt(requests_.prompts().at(index));
  const Sampled base = sample(index, "base", experts, requests_.for_base(index), *report.mutable_base());
  // The MP4's own losses would blur a comparison.
  const fs::path draft = context_.fence.draft("latents.safetensors");
  model::write_safetensors(draft, {.tensors = {{"latents", base.latents}}, .metadata = {{"format_version", "1"}}});
  context_.fence.publish(draft, context_.paths.base_latents(index));
  return report;
}

bool PromptSampler::copy_base(int index, const OutputPaths& from) const {
  const fs::path video = from.root() / OutputPaths::sample(index, "base");
  if (!fs::exists(video) || !fs::exists(from.base_latents(index))) return false;
  publish(index, "base", read_file(video));
  context_.fence.write(context_.paths.base_latents(index), read_file(from.base_latents(index)));
  return true;
}

void PromptSampler::sample_tuned(int index, const model::Experts& experts, v1::SampleReport& report) const {
  const sample::Request request = requests_.for_tuned(index, last_tuning(context_.job));
  const at::Tensor video = sample(index, "tuned", experts, request, *report.mutable_tuned()).video;
  const fs::path latents = context_.paths.base_latents(index);
  if (!fs::exists(latents)) {
    spdlog::warn("{} is gone, so sample {} is not compared with the base's", latents.string(), index + 1);
    return;
  }
  const at::Tensor base = codec_->decode(model::read_safetensors(latents).tensors.at("latents"));
  report.set_psnr(sample::psnr(video, base));
  report.set_ssim(sample::ssim(video, base));
  const at::Tensor flow = sample::flow_of(video);
  const at::Tensor base_flow = sample::flow_of(base);
  *report.mutable_tuned()->mutable_motion() = sample::motion_of(video, flow);
  *report.mutable_base()->mutable_motion() = sample::motion_of(base, base_flow);
  report.set_motion_agreement(sample::flow_agreement(flow, base_flow));
}

PromptSampler::Sampled PromptSampler::sample(int index, const std::string& model, const model::Experts& experts,
                                             const sample::Request& request, v1::Video& report) const {
  const std::string unit = fmt::format("steps of {} sample {} of {}", model, index + 1, size());
  const sample::Result result =
      sample::sample_video(experts, request, [&](int64_t done, int64_t total) { context_.advance(unit, done, total); });
  Sampled sampled{result.latents, codec_->decode(result.latents)};
  const fs::path draft = context_.fence.draft("sample.mp4");
  sample::write_mp4(draft, sampled.video, requests_.fps());
  publish(index, model, read_file(draft));
  report.set_path(OutputPaths::sample(index, model));
  report.set_seconds(result.seconds);
  return sampled;
}

// VBench scores all videos of a folder together, and reads their prompts in the locale's encoding.
void PromptSampler::publish(int index, const std::string& model, const std::string& mp4) const {
  const fs::path video = context_.paths.vbench_video(index, model);
  nlohmann::ordered_json prompts;
  for (int i = 0; i < size(); ++i)
    prompts[context_.paths.vbench_video(i, model).filename().string()] = requests_.prompts()[i];
  context_.fence.write(video.parent_path() / "prompts.json", prompts.dump(2, ' ', /*ensure_ascii=*/true) + "\n");
  context_.fence.write(video, mp4);
  context_.fence.write(context_.paths.root() / OutputPaths::sample(index, model), mp4);
}

}  // namespace sla2::engine
