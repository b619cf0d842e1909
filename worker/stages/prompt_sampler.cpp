#include "worker/stages/prompt_sampler.h"

#include <spdlog/spdlog.h>

#include <cmath>

#include "worker/data/caption.h"
#include "worker/data/unusable.h"
#include "worker/sample/video.h"
#include "worker/stages/handover.h"

namespace sla2::stages {
namespace {

namespace fs = std::filesystem;

std::vector<std::string> choose_prompts(const v1::Job& job, const data::Dataset& dataset) {
  const v1::Evaluate& settings = job.evaluate();
  if (!settings.prompts().empty()) return {settings.prompts().begin(), settings.prompts().end()};
  std::vector<std::string> prompts;
  for (int64_t index = 0; index < dataset.held_out_size() && std::ssize(prompts) < settings.held_out_prompts();
       ++index) {
    const fs::path clip = fs::path(job.data().path()) / dataset.held_out(index).name;
    try {
      prompts.push_back(data::read_caption(clip));
    } catch (const data::Unusable& error) {
      spdlog::warn("not sampling the caption of {}: {}", clip.string(), error.what());
    }
  }
  return prompts;
}

}  // namespace

PromptSampler::PromptSampler(const Context& context, const data::Dataset& dataset)
    : context_(context), prompts_(choose_prompts(context.job, dataset)) {
  const auto [frames, rows, columns] = dataset.grid();
  grid_ = {frames, rows, columns};
  if (prompts_.empty()) return;
  const model::PipelineSources sources = part_sources(context.job);
  text_encoder_.emplace(sources.text_encoder);
  codec_ = model::load_codec(sources.codec);
}

v1::Video PromptSampler::sample(int64_t index, const std::string& label, const model::Dit& dit,
                                const model::SelfAttention& attention) const {
  const v1::Job& job = context_.job;
  const sample::Request request{.prompt = prompts_.at(index),
                                .negative_prompt = job.evaluate().negative_prompt(),
                                .noise = sample::draw_noise(grid_, job.seed() + index),
                                .sampler = {.steps = job.evaluate().steps(), .guidance = job.evaluate().guidance()},
                                .fps = std::max(1, static_cast<int>(std::lround(job.data().fps())))};
  const std::string unit = fmt::format("steps of {} sample {} of {}", label, index + 1, prompts_.size());
  const fs::path draft = context_.fence.draft("sample.mp4");
  const sample::Result result =
      sample::sample_video({*text_encoder_, dit, attention, *codec_}, request, draft,
                           [&](int64_t done, int64_t total) { context_.advance(unit, done, total); });
  v1::Video video;
  video.set_path(fmt::format("samples/{}-{}.mp4", index + 1, label));
  video.set_seconds(result.seconds);
  context_.fence.publish(draft, fs::path(job.output()) / video.path());
  return video;
}

}  // namespace sla2::stages
