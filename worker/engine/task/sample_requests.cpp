#include "worker/engine/task/sample_requests.h"

#include <algorithm>
#include <cmath>
#include <ranges>

#include "job/clips/prompt_list.h"
#include "worker/engine/data/encoder.h"
#include "worker/engine/task/task_inputs.h"

namespace sla2::engine {

SampleRequests::SampleRequests(const Context& context, const data::Dataset& dataset, size_t most) : job_(context.job) {
  if (most == 0) return;
  const v1::Evaluate& settings = job_.evaluate();
  if (settings.has_prompts_file() || !settings.prompts().empty()) {
    add_given(context, dataset.grid(), most);
  } else {
    add_held_out(dataset, std::min<size_t>(most, settings.held_out_prompts()));
  }
  if (prompts_.empty()) return;
  std::vector<std::string> texts = prompts_;
  texts.push_back(job_.evaluate().negative_prompt());
  features_ = encode_prompts(context, texts);
}

void SampleRequests::add_given(const Context& context, const model::Grid& grid, size_t most) {
  std::vector<Prompt> prompts =
      job_.evaluate().has_prompts_file() ? evaluation_prompts(job_, context.storage) : std::vector<Prompt>();
  for (const std::string& text : job_.evaluate().prompts()) prompts.push_back({text});
  const model::ModelSpec spec = model_spec(job_);
  const model::VideoSize video = spec.latents.video_of(grid);
  std::unique_ptr<model::Codec> codec;
  for (const auto& [text, file] : prompts | std::views::take(std::min(most, prompts.size()))) {
    prompts_.push_back(text);
    grids_.push_back(grid);
    at::Tensor& picture = pictures_.emplace_back();
    if (file.empty()) continue;
    if (!codec) codec = model::load_codec(codec_source(job_.model()), context.device);
    picture = codec->encode_picture(data::read_picture(file, video.width, video.height), spec.picture, video.frames);
  }
}

void SampleRequests::add_held_out(const data::Dataset& dataset, size_t most) {
  const model::Grid usual = dataset.grid();
  for (int64_t index = 0; index < dataset.held_out_size() && prompts_.size() < most; ++index) {
    const data::Sample sample = dataset.held_out_prompt(index);
    // A picture has been encoded for its own clip's shape.
    const model::Grid grid = sample.picture.defined() ? dataset.held_out_grid(index) : usual;
    if (std::ranges::count(prompts_, sample.caption) > 0 || (grid.frames == 1 && usual.frames > 1)) continue;
    prompts_.push_back(sample.caption);
    grids_.push_back(grid);
    pictures_.push_back(sample.picture);
  }
}

int SampleRequests::fps() const { return std::max(1, static_cast<int>(std::lround(job_.data().fps()))); }

sample::Request SampleRequests::for_base(int index) const {
  const v1::Evaluate& settings = job_.evaluate();
  model::SamplerSettings sampler = sampler_of(job_.model());
  if (settings.steps() != sampler.steps || settings.has_shift()) sampler.sigmas.clear();
  sampler.steps = settings.steps();
  sampler.guide_by(settings.guidance());
  if (settings.has_shift()) sampler.shift = settings.shift();
  return {{features_.at(index), features_.back(), pictures_.at(index)},
          model::draw_noise(model_spec(job_).latents, grids_.at(index), job_.seed() + index),
          sampler};
}

sample::Request SampleRequests::for_tuned(int index, v1::Stage stage) const {
  sample::Request request = for_base(index);
  if (stage == v1::STAGE_FEW_STEP) request.sampler = few_step_sampler(job_);
  if (trained_guidance(job_, stage) > 1) request.sampler.guidance = 1;
  return request;
}

}  // namespace sla2::engine
