#include "worker/engine/data/sampled_clips.h"

#include <spdlog/spdlog.h>

#include <optional>

#include "base/error.h"
#include "base/text.h"
#include "job/clips/prompt_list.h"
#include "job/spec/job_model.h"
#include "model/files/stored_parts.h"
#include "worker/engine/data/cache_filler.h"
#include "worker/engine/data/encoder.h"

namespace sla2::data {
namespace {

class ClipSampler {
 public:
  ClipSampler(const v1::Job& job, const Gang& gang, const ClipMaker& maker)
      : job_(job),
        gang_(gang),
        maker_(maker),
        sampler_(sampler_of(job.model())),
        shapes_(shapes_of(job.data())),
        filler_(gang, job.data().cache()) {}

  Manifest run(const StorageRoots& storage, const Split& earlier) {
    const std::string& text_source = text_encoder_source(job_.model());
    Manifest manifest;
    lead(gang_, [&] {
      list_ = find_clips(job_, storage);
      text_identity_ = model::text_encoder_identity(text_source);
      identity_ = fmt::format("{} {} {} {} {}", maker_.digest, sampler_.steps, sampler_.guidance, sampler_.shift,
                              caption_key(text_identity_, job_.model().sampling().negative_prompt()));
      if (sampler_.solver == model::Solver::kEuler)
        identity_ += fmt::format(" {}", fmt::join(sampler_.euler_levels(), ","));
      filler_.open_index(fmt::format("{} {} {}", list_.source, identity_, job_.seed()));
      manifest = {.text_width = model::text_encoder_width(text_source), .empty_text = caption_key(text_identity_, "")};
      add_clips(earlier, manifest);
    });
    filler_.encode_captions(list_, text_source, text_identity_, maker_.device);
    const int64_t sampled =
        filler_.fill(std::move(tasks_), "sampled clips", 1, [&](const v1::ClipSampling& task) { return sample(task); });
    if (gang_.rank != 0) return manifest;
    filler_.index()->prune_and_save();
    spdlog::info("{} prompts give {} clips to train on and {} held out; sampled {} of them", list_.clips.size(),
                 manifest.training.size(), manifest.held_out.size(), sampled);
    return manifest;
  }

 private:
  void add_clips(const Split& earlier, Manifest& manifest) {
    const std::set<std::string> held_out = choose_held_out(list_, job_, earlier);
    for (const ListedClip& prompt : list_.clips) {
      for (int64_t clip = 0; clip < prompt.to_sample; ++clip) {
        const uint64_t seed = noise_seed(job_, prompt, clip);
        v1::ClipSampling task;
        task.set_text(caption_key(text_identity_, prompt.captions.front()));
        task.set_seed(seed);
        task.set_shape(static_cast<int32_t>(noise_seed(job_, prompt, 0) % shapes_.size()));
        const Shape& shape = shapes_[task.shape()];
        task.set_key(
            Cache::key("latents", {identity_, task.text(), model::format_grid(shape.grid()), std::to_string(seed)}));
        (held_out.contains(prompt.name) ? manifest.held_out : manifest.training)
            .push_back({prompt.name, shape, task.key(), task.text()});
        if (filler_.claim(task.key()) && maker_.load) tasks_.push_back(std::move(task));
      }
    }
  }

  v1::EncodingReceipt sample(const v1::ClipSampling& task) {
    const Cache& cache = filler_.cache();
    if (cache.holds(task.key())) return filler_.receipt(0, {task.key()});
    if (!denoiser_) denoiser_ = maker_.load();
    const Encoded text = cache.read(task.text());
    const at::Tensor latents = model::sample_latents(*denoiser_, {text.tensor, maker_.negative},
                                                     model::draw_noise(shapes_.at(task.shape()).grid(), task.seed()),
                                                     sampler_, [&](int64_t done, int64_t steps) {
                                                       if (done < steps && gang_.wants_stop()) throw Interrupted();
                                                     });
    if (!latents.isfinite().all().item<bool>()) {
      throw InputError("the base model gives NaN or infinity for the prompt: " + excerpt(text.caption, 200));
    }
    cache.write(task.key(), {latents});
    return filler_.receipt(1, {task.key()});
  }

  const v1::Job& job_;
  const Gang& gang_;
  const ClipMaker& maker_;
  model::SamplerSettings sampler_;
  std::vector<Shape> shapes_;
  CacheFiller filler_;
  std::optional<model::Denoiser> denoiser_;

  // The leader's.
  ClipList list_;
  std::string text_identity_;
  // All that the clips have in common.
  std::string identity_;
  std::vector<v1::ClipSampling> tasks_;
};

}  // namespace

Manifest sample_clips(const v1::Job& job, const Gang& gang, const ClipMaker& maker, const StorageRoots& storage,
                      const Split& earlier) {
  return ClipSampler(job, gang, maker).run(storage, earlier);
}

}  // namespace sla2::data
