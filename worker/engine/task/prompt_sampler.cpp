#include "worker/engine/task/prompt_sampler.h"

#include <fmt/core.h>
#include <spdlog/spdlog.h>

#include <algorithm>
#include <cmath>
#include <nlohmann/json.hpp>

#include "base/files.h"
#include "model/wan/text_encoder.h"
#include "worker/engine/sampling/mp4.h"
#include "worker/engine/sampling/similarity.h"
#include "worker/engine/sampling/video.h"
#include "worker/engine/task/task_inputs.h"

namespace sla2::engine {
namespace {

namespace fs = std::filesystem;

std::vector<std::string> choose_prompts(const v1::Job& job, const data::Dataset& dataset) {
  const v1::Evaluate& settings = job.evaluate();
  if (!settings.prompts().empty()) return {settings.prompts().begin(), settings.prompts().end()};
  std::vector<std::string> prompts;
  for (int64_t index = 0; index < dataset.held_out_size() && std::ssize(prompts) < settings.held_out_prompts();
       ++index) {
    const std::string caption = dataset.held_out(index).caption;
    if (std::ranges::count(prompts, caption) == 0) prompts.push_back(caption);
  }
  return prompts;
}

}  // namespace

PromptSampler::PromptSampler(const Context& context, const data::Dataset& dataset)
    : context_(context), grid_(dataset.grid()), prompts_(choose_prompts(context.job, dataset)) {
  if (prompts_.empty()) return;
  const model::PipelineSources sources = part_sources(context.job);
  const model::TextEncoder encoder(sources.text_encoder, context.device);
  const at::Tensor negative = encoder.encode(context.job.evaluate().negative_prompt());
  for (const std::string& prompt : prompts_) features_.push_back({encoder.encode(prompt), negative});
  codec_ = model::load_codec(sources.codec, context.device);
}

fs::path PromptSampler::vbench_video(const OutputPaths& paths, int index, const std::string& model) {
  return paths.vbench() / model / fmt::format("{}.mp4", index + 1);
}

v1::SampleReport PromptSampler::sample_base(int index, const model::Dit& dit) const {
  v1::SampleReport report;
  report.set_prompt(prompts_.at(index));
  const Sampled base = sample(index, "base", dit, model::full_attention(), *report.mutable_base());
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

void PromptSampler::sample_tuned(int index, const model::Dit& dit, const model::SelfAttention& attention,
                                 v1::SampleReport& report) const {
  const at::Tensor video = sample(index, "tuned", dit, attention, *report.mutable_tuned()).video;
  const fs::path latents = context_.paths.base_latents(index);
  if (!fs::exists(latents)) {
    spdlog::warn("{} is gone, so sample {} gets no PSNR or SSIM", latents.string(), index + 1);
    return;
  }
  const at::Tensor base = codec_->decode(model::read_safetensors(latents).tensors.at("latents"));
  report.set_psnr(sample::psnr(video, base));
  report.set_ssim(sample::ssim(video, base));
}

PromptSampler::Sampled PromptSampler::sample(int index, const std::string& model, const model::Dit& dit,
                                             const model::SelfAttention& attention, v1::Video& report) const {
  const v1::Job& job = context_.job;
  const sample::Request request{.text = features_.at(index),
                                .noise = sample::draw_noise(grid_, job.seed() + index),
                                .sampler = {.steps = job.evaluate().steps(), .guidance = job.evaluate().guidance()},
                                .fps = std::max(1, static_cast<int>(std::lround(job.data().fps())))};
  const std::string unit = fmt::format("steps of {} sample {} of {}", model, index + 1, prompts_.size());
  const sample::Result result =
      sample::sample_video({dit, attention, *codec_}, request, {},
                           [&](int64_t done, int64_t total) { context_.advance(unit, done, total); });
  Sampled sampled{result.latents, codec_->decode(result.latents)};
  const fs::path draft = context_.fence.draft("sample.mp4");
  sample::write_mp4(draft, sampled.video, request.fps);
  publish(index, model, read_file(draft));
  report.set_path(OutputPaths::sample(index, model));
  report.set_seconds(result.seconds);
  return sampled;
}

// VBench scores all videos of a folder together, and reads their prompts in the locale's encoding.
void PromptSampler::publish(int index, const std::string& model, const std::string& mp4) const {
  const fs::path video = vbench_video(context_.paths, index, model);
  nlohmann::ordered_json prompts;
  for (int i = 0; i < std::ssize(prompts_); ++i)
    prompts[vbench_video(context_.paths, i, model).filename().string()] = prompts_[i];
  context_.fence.write(video.parent_path() / "prompts.json", prompts.dump(2, ' ', /*ensure_ascii=*/true) + "\n");
  context_.fence.write(video, mp4);
  context_.fence.write(context_.paths.root() / OutputPaths::sample(index, model), mp4);
}

}  // namespace sla2::engine
