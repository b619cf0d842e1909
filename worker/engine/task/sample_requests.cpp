#include "worker/engine/task/sample_requests.h"

#include <algorithm>
#include <cmath>

#include "job/clips/prompt_list.h"
#include "worker/engine/task/task_inputs.h"

namespace sla2::engine {
namespace {

std::vector<std::string> choose_prompts(const v1::Job& job, const data::Dataset& dataset) {
  const v1::Evaluate& settings = job.evaluate();
  if (settings.has_prompts_file()) return read_prompts(settings.prompts_file(), job.data().encoding());
  if (!settings.prompts().empty()) return {settings.prompts().begin(), settings.prompts().end()};
  std::vector<std::string> prompts;
  for (int64_t index = 0; index < dataset.held_out_size() && std::ssize(prompts) < settings.held_out_prompts();
       ++index) {
    const std::string caption = dataset.held_out_prompt(index).caption;
    if (std::ranges::count(prompts, caption) == 0) prompts.push_back(caption);
  }
  return prompts;
}

}  // namespace

SampleRequests::SampleRequests(const Context& context, const data::Dataset& dataset, size_t most)
    : job_(context.job), grid_(dataset.grid()), prompts_(choose_prompts(context.job, dataset)) {
  prompts_.resize(std::min(prompts_.size(), most));
  if (prompts_.empty()) return;
  std::vector<std::string> texts = prompts_;
  texts.push_back(job_.evaluate().negative_prompt());
  features_ = encode_prompts(context, texts);
}

int SampleRequests::fps() const { return std::max(1, static_cast<int>(std::lround(job_.data().fps()))); }

sample::Request SampleRequests::for_base(int index) const {
  const v1::Evaluate& settings = job_.evaluate();
  model::SamplerSettings sampler = sampler_of(job_.model());
  if (settings.steps() != sampler.steps || settings.has_shift()) sampler.sigmas.clear();
  sampler.steps = settings.steps();
  sampler.guidance = settings.guidance();
  if (settings.has_shift()) sampler.shift = settings.shift();
  return {{features_.at(index), features_.back()}, model::draw_noise(grid_, job_.seed() + index), sampler};
}

sample::Request SampleRequests::for_tuned(int index, v1::Stage stage) const {
  sample::Request request = for_base(index);
  if (stage == v1::STAGE_FEW_STEP) request.sampler = few_step_sampler(job_.few_step());
  if (trained_guidance(job_, stage) > 1) request.sampler.guidance = 1;
  return request;
}

}  // namespace sla2::engine
