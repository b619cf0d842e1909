#include "worker/engine/data/prepare.h"

#include <ATen/Parallel.h>
#include <spdlog/spdlog.h>

#include <algorithm>
#include <map>
#include <ranges>
#include <set>
#include <utility>

#include "base/error.h"
#include "job/clips/clip_list.h"
#include "job/spec/job_model.h"
#include "model/files/stored_parts.h"
#include "worker/engine/data/cache_filler.h"
#include "worker/engine/data/encoder.h"
#include "worker/engine/data/survey.h"

namespace sla2::data {
namespace {

void warn_of(const std::vector<std::string>& lines) {
  constexpr int64_t kMostLines = 100;
  for (const std::string& line : lines | std::views::take(kMostLines)) spdlog::warn("{}", line);
  if (std::ssize(lines) > kMostLines) spdlog::warn("and {} more; `sla2 data` lists all", lines.size() - kMostLines);
}

void warn_of_leaks(const Manifest& manifest) {
  std::map<std::string, std::string> held_out;
  for (const Entry& entry : manifest.held_out) held_out.emplace(entry.latents, entry.name);
  for (const Entry& entry : manifest.training) {
    if (!held_out.contains(entry.latents)) continue;
    spdlog::warn("{} is held out, but its copy {} is trained on, which flatters the held-out loss",
                 held_out.at(entry.latents), entry.name);
    return;
  }
}

// All ranks go through the same steps. The leader alone has the list, so on the others each loop is empty.
class Preparation {
 public:
  Preparation(const v1::Job& job, const Gang& gang, at::Device device)
      : job_(job),
        gang_(gang),
        device_(device),
        spec_(model_spec(job)),
        sampling_(sampling_of(job.data())),
        filler_(gang, job.data().cache()),
        codec_source_(codec_source(job.model())),
        text_source_(text_encoder_source(job.model())) {}

  Manifest run(const StorageRoots& storage, const Split& earlier) {
    lead(gang_, [&] { list(storage); });
    findings_ = survey(gang_, at::get_num_threads(), sampling_, list_, filler_.index());
    Manifest manifest;
    lead(gang_, [&] { manifest = make_manifest(earlier); });
    // One model at a time is in memory. Captions are quick, so a fault in their model shows before hours go by.
    const int64_t captions = filler_.encode_captions(list_, text_source_, text_identity_, device_);
    const int64_t windows = encode_clips("clips", model::PictureInput::kNone);
    if (spec_.picture != model::PictureInput::kNone) encode_clips("pictures", spec_.picture);
    if (gang_.rank != 0) return manifest;
    filler_.index()->prune_and_save();
    const v1::DataReport report = data_report(manifest);
    spdlog::info("{} clips to train on in {} samples, {} held out, {} skipped; encoded {} windows and {} captions",
                 report.training(), manifest.training.size(), report.held_out(), manifest.skipped.size(), windows,
                 captions);
    return manifest;
  }

 private:
  void list(const StorageRoots& storage) {
    list_ = find_clips(job_, storage);
    warn_of(list_.notes);
    if (const std::string refusal = list_.refusal(); !refusal.empty()) throw InputError(refusal);
    text_identity_ = model::text_encoder_identity(text_source_);
    clip_identity_ = fmt::format("{} {} {}", kClipReaderVersion, model::codec_identity(codec_source_), sampling_.fps);
    std::string subject = fmt::format("{} {} {} {}", list_.source, text_identity_, clip_identity_, sampling_.windows);
    for (const Shape& shape : sampling_.shapes) subject += " " + spell(shape);
    filler_.open_index(subject);
  }

  static std::string spell(const Shape& shape) {
    return fmt::format("{}x{}x{}", shape.frames, shape.width, shape.height);
  }

  std::string text_key(const std::string& caption) const { return caption_key(text_identity_, caption); }

  std::string latents_key(const Finding& finding, int64_t start) const {
    return Cache::key("latents",
                      {clip_identity_, finding.identity(), spell(finding.plan.shape), std::to_string(start)});
  }

  // Empty if the model gets no picture with that window. A still that is held would leave nothing to predict.
  std::string picture_key(const Finding& finding, int64_t start) const {
    const bool has_one = spec_.picture == model::PictureInput::kChannels ||
                         (spec_.picture == model::PictureInput::kFirstFrame && finding.plan.shape.frames > 1);
    return has_one ? Cache::key("pictures", {latents_key(finding, start)}) : "";
  }

  // A model that can do without a picture learns each sample both ways.
  void add_entries(Entry entry, std::vector<Entry>& entries) const {
    entries.push_back(entry);
    if (spec_.picture == model::PictureInput::kFirstFrame && !std::exchange(entry.picture, "").empty())
      entries.push_back(std::move(entry));
  }

  Manifest make_manifest(const Split& earlier) const {
    Manifest manifest{
        .text_width = model::text_encoder_width(text_source_), .empty_text = text_key(""), .space = spec_.latents};
    const std::set<size_t> held_out = choose_held_out(list_, job_, earlier, findings_, [&](size_t clip) {
      // An earlier release may have known it without its corrections.
      Finding uncorrected = findings_[clip];
      uncorrected.plan.corrections.clear();
      std::vector<std::string> keys;
      for (const int64_t start : uncorrected.plan.starts) {
        keys.insert(keys.end(), {latents_key(findings_[clip], start), latents_key(uncorrected, start)});
      }
      return keys;
    });
    std::vector<std::string> warnings;
    for (size_t i = 0; i < list_.clips.size(); ++i) {
      const ListedClip& clip = list_.clips[i];
      if (!clip.fault.empty()) {
        manifest.skipped.push_back({clip.name, clip.fault});
        warnings.push_back(fmt::format("skipped {}: {}", clip.name, clip.fault));
      }
      std::vector<Entry>& entries = held_out.contains(i) ? manifest.held_out : manifest.training;
      for (const int64_t start : findings_[i].plan.starts) {
        for (const std::string& caption : clip.captions) {
          add_entries({clip.name, findings_[i].plan.shape, latents_key(findings_[i], start), text_key(caption),
                       static_cast<double>(start) / sampling_.fps, picture_key(findings_[i], start)},
                      entries);
        }
      }
    }
    warn_of(warnings);
    warn_of_leaks(manifest);
    return manifest;
  }

  // The largest go first: ranks then work on like sizes at a time, and a lack of memory shows at once.
  std::vector<v1::ClipEncoding> clip_tasks(bool of_pictures) {
    std::multimap<int64_t, v1::ClipEncoding, std::greater<>> by_size;
    for (size_t i = 0; i < findings_.size(); ++i) {
      Finding wanted = findings_[i];
      v1::ClipEncoding task;
      for (const int64_t start : std::exchange(wanted.plan.starts, {})) {
        std::string key = of_pictures ? picture_key(wanted, start) : latents_key(wanted, start);
        if (key.empty() || !filler_.claim(key)) continue;
        wanted.plan.starts.push_back(start);
        task.add_keys(std::move(key));
      }
      if (wanted.plan.starts.empty()) continue;
      task.set_file(list_.clips[i].file.string());
      *task.mutable_finding() = to_message(wanted);
      by_size.emplace(wanted.plan.shape.grid(spec_.latents).tokens() * std::ssize(wanted.plan.starts), std::move(task));
    }
    std::vector<v1::ClipEncoding> tasks;
    tasks.reserve(by_size.size());
    for (auto& sized : by_size) tasks.push_back(std::move(sized.second));
    return tasks;
  }

  int64_t encode_clips(const std::string& unit, model::PictureInput picture) {
    return filler_.encode_clips(clip_tasks(picture != model::PictureInput::kNone), unit,
                                {codec_source_, device_, filler_.cache(), sampling_.fps, picture});
  }

  const v1::Job& job_;
  const Gang& gang_;
  at::Device device_;
  model::ModelSpec spec_;
  Sampling sampling_;
  CacheFiller filler_;
  std::string codec_source_;
  std::string text_source_;

  ClipList list_;
  // One for each listed clip. That of a skipped clip has no window.
  std::vector<Finding> findings_;
  std::string text_identity_;
  std::string clip_identity_;
};

}  // namespace

Manifest prepare(const v1::Job& job, const Gang& gang, c10::Device device, const StorageRoots& storage,
                 const Split& earlier) {
  return Preparation(job, gang, device).run(storage, earlier);
}

}  // namespace sla2::data
