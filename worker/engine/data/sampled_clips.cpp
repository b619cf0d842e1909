#include "worker/engine/data/sampled_clips.h"

#include <spdlog/spdlog.h>

#include <algorithm>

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
        spec_(model_spec(job)),
        sampler_(sampler_of(job.model())),
        shapes_(shapes_of(job.data())),
        filler_(gang, job.data().cache()) {}

  Manifest run(const StorageRoots& storage, const Split& earlier) {
    const std::string& text_source = text_encoder_source(job_.model());
    Manifest manifest;
    lead(gang_, [&] {
      list_ = find_clips(job_, storage);
      text_identity_ = model::text_encoder_identity(text_source);
      codec_identity_ = model::codec_identity(codec_source(job_.model()));
      identity_ = fmt::format("{} {} {} {} {}", maker_.digest, sampler_.steps, sampler_.guidance, sampler_.shift,
                              caption_key(text_identity_, job_.model().sampling().negative_prompt()));
      if (sampler_.solver == model::Solver::kEuler)
        identity_ += fmt::format(" {}", fmt::join(sampler_.euler_levels(), ","));
      if (spec_.has_experts()) identity_ += fmt::format(" {} {}", sampler_.boundary, sampler_.guidance_of(1));
      filler_.open_index(fmt::format("{} {} {}", list_.source, identity_, job_.seed()));
      manifest = {.text_width = model::text_encoder_width(text_source),
                  .empty_text = caption_key(text_identity_, ""),
                  .space = spec_.latents};
      add_clips(earlier, manifest);
    });
    filler_.encode_captions(list_, text_source, text_identity_, maker_.device);
    if (spec_.picture != model::PictureInput::kNone) {
      filler_.encode_clips(std::move(pictures_), "pictures",
                           {codec_source(job_.model()), maker_.device, filler_.cache(), 1, spec_.picture});
    }
    const int64_t sampled =
        filler_.fill(std::move(tasks_), "sampled clips", 1, [&](const v1::ClipSampling& task) { return sample(task); });
    if (gang_.rank != 0) return manifest;
    filler_.index()->prune_and_save();
    spdlog::info("{} prompts give {} clips to train on and {} held out; sampled {} of them", list_.clips.size(),
                 manifest.training.size(), manifest.held_out.size(), sampled);
    return manifest;
  }

 private:
  // Returns its key.
  std::string add_picture(const std::filesystem::path& file, const Shape& shape) {
    Finding finding = Examiner({{{1, shape.width, shape.height}}, 1}).examine(file);
    finding.plan.shape = shape;
    std::string key = Cache::key("pictures", {std::to_string(kClipReaderVersion), codec_identity_, finding.identity(),
                                              model::format_grid(shape.grid(spec_.latents))});
    if (!filler_.claim(key)) return key;
    v1::ClipEncoding& task = pictures_.emplace_back();
    task.set_file(file.string());
    *task.mutable_finding() = to_message(finding);
    task.add_keys(key);
    return key;
  }

  void add_clips(const Split& earlier, Manifest& manifest) {
    const std::set<size_t> held_out = choose_held_out(list_, job_, earlier);
    for (size_t index = 0; index < list_.clips.size(); ++index) {
      const ListedClip& prompt = list_.clips[index];
      const Shape shape = shape_of_prompt(job_, prompt);
      const std::string picture = prompt.file.empty() ? "" : add_picture(prompt.file, shape);
      for (int64_t clip = 0; clip < prompt.to_sample; ++clip) {
        const uint64_t seed = noise_seed(job_, prompt, clip);
        v1::ClipSampling task;
        task.set_text(caption_key(text_identity_, prompt.captions.front()));
        task.set_seed(seed);
        task.set_shape(static_cast<int32_t>(std::ranges::find(shapes_, shape) - shapes_.begin()));
        task.set_picture(picture);
        task.set_key(Cache::key("latents", {identity_, task.text() + picture,
                                            model::format_grid(shape.grid(spec_.latents)), std::to_string(seed)}));
        (held_out.contains(index) ? manifest.held_out : manifest.training)
            .push_back(
                {.name = prompt.name, .shape = shape, .latents = task.key(), .text = task.text(), .picture = picture});
        if (filler_.claim(task.key()) && maker_.experts) tasks_.push_back(std::move(task));
      }
    }
  }

  v1::EncodingReceipt sample(const v1::ClipSampling& task) {
    const Cache& cache = filler_.cache();
    if (cache.holds(task.key())) return filler_.receipt(0, {task.key()});
    const Encoded text = cache.read(task.text());
    const at::Tensor picture = task.picture().empty() ? at::Tensor() : cache.read(task.picture()).tensor;
    const at::Tensor noise =
        model::draw_noise(spec_.latents, shapes_.at(task.shape()).grid(spec_.latents), task.seed());
    const at::Tensor latents = model::sample_latents(maker_.experts, {text.tensor, maker_.negative, picture}, noise,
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
  model::ModelSpec spec_;
  model::SamplerSettings sampler_;
  std::vector<Shape> shapes_;
  CacheFiller filler_;

  // The leader's.
  ClipList list_;
  std::string text_identity_;
  std::string codec_identity_;
  // All that the clips have in common.
  std::string identity_;
  std::vector<v1::ClipEncoding> pictures_;
  std::vector<v1::ClipSampling> tasks_;
};

}  // namespace

Manifest sample_clips(const v1::Job& job, const Gang& gang, const ClipMaker& maker, const StorageRoots& storage,
                      const Split& earlier) {
  return ClipSampler(job, gang, maker).run(storage, earlier);
}

}  // namespace sla2::data
