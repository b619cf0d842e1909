#include "worker/engine/commands/data/overview.h"

#include <sched.h>
#include <spdlog/spdlog.h>

#include <algorithm>
#include <map>
#include <nlohmann/json.hpp>

#include "base/error.h"
#include "base/files.h"
#include "base/text.h"
#include "job/output/output_folder.h"
#include "job/output/output_paths.h"
#include "worker/engine/data/gang.h"
#include "worker/engine/data/holdout.h"
#include "worker/engine/data/picture.h"
#include "worker/engine/data/unusable.h"

namespace sla2::data {
namespace {

namespace fs = std::filesystem;

int processors() {
  // Each thread may hold a large picture.
  constexpr int kMost = 32;
  cpu_set_t allowed;
  return sched_getaffinity(0, sizeof(allowed), &allowed) == 0 ? std::min(CPU_COUNT(&allowed), kMost) : kMost;
}

// Each takes its clip's stem. Of clips with one stem, the later ones take a number too.
std::vector<fs::path> name_previews(const ClipList& list, const fs::path& folder) {
  std::vector<fs::path> previews(list.clips.size());
  if (folder.empty()) return previews;
  check_writable(fs::absolute(folder));
  std::set<std::string> taken;
  for (const ListedClip& clip : list.clips) {
    std::error_code absent;
    if (!clip.is_aside && fs::equivalent(clip.file.parent_path(), folder, absent)) {
      throw InputError(printable(folder.string()) + " holds " + clip.name + "; give --preview a folder of its own");
    }
    taken.insert(folded(clip.file.stem().native()));
  }
  std::map<std::string, int> counts;
  for (size_t i = 0; i < previews.size(); ++i) {
    if (!list.clips[i].fault.empty()) continue;
    const std::string stem = list.clips[i].file.stem();
    std::string name = stem;
    if (int& count = counts[folded(stem)]; ++count > 1) {
      while (!taken.insert(folded(name = fmt::format("{}-{}", stem, count))).second) ++count;
    }
    previews[i] = folder / (name + ".png");
  }
  create_folders(folder);
  return previews;
}

void write_preview(const fs::path& clip, const ClipPlan& plan, double fps, const fs::path& preview) {
  const Shape& shape = plan.shape;
  const std::vector<uint8_t> rgb = ClipReader(clip, fps).read({1, shape.width, shape.height}, plan.starts.front());
  write_file(preview, encode_png(rgb, shape.width, shape.height));
}

std::string size_of(const Shape& shape) { return fmt::format("{}x{}", shape.width, shape.height); }

std::string label_of(const ListedClip& clip) {
  const Scene& scene = clip.scene;
  if (scene.is_whole()) return clip.name;
  return scene.counts_frames ? fmt::format("{} at frame {:.0f}", clip.name, scene.start)
                             : fmt::format("{} at {:.2f} s", clip.name, scene.start);
}

int64_t samples_of(const Overview& overview, size_t clip) {
  return std::ssize(overview.findings[clip].plan.starts) * std::ssize(overview.list.clips[clip].captions);
}

}  // namespace

int64_t Overview::used() const { return std::ranges::count(list.clips, std::string(), &ListedClip::fault); }

Overview look_over(const v1::Job& job, const fs::path& preview_folder) {
  const Sampling sampling = sampling_of(job.data());
  Overview overview{.list = find_clips(job), .fps = sampling.fps};
  std::vector<ListedClip>& clips = overview.list.clips;
  overview.findings.resize(clips.size());
  if (job.data().has_prompts() && !preview_folder.empty()) {
    throw InputError("--preview is for clips, and this job has prompts; `sla2 sample --prompts` shows their videos");
  }
  overview.previews = name_previews(overview.list, preview_folder);

  std::vector<v1::ClipCheck> tasks;
  for (size_t i = 0; i < clips.size(); ++i) {
    if (clips[i].to_sample > 0) {
      overview.findings[i].plan = {shape_of_prompt(job, clips[i]), std::vector<int64_t>(clips[i].to_sample)};
    } else if (clips[i].fault.empty()) {
      tasks.emplace_back().set_index(i);
    }
  }
  Examiner examiner(sampling);
  const auto work = [&](const v1::ClipCheck& task) {
    const size_t i = task.index();
    try {
      Finding finding = examiner.examine(clips[i].file, clips[i].scene);
      if (!preview_folder.empty()) write_preview(clips[i].file, finding.plan, sampling.fps, overview.previews[i]);
      overview.findings[i] = std::move(finding);
    } catch (const Unusable& reason) {
      clips[i].fault = reason.what();
      overview.previews[i].clear();
    }
    return v1::ClipVerdict();
  };
  const size_t total = tasks.size();
  size_t done = 0;
  const auto log_progress = [&](bool /*is_leaving*/) {
    if (done < total) spdlog::info("checked {} of {} clips", done, total);
  };
  share<v1::ClipCheck, v1::ClipVerdict>({}, std::move(tasks),
                                        {.threads = job.has_threads() ? job.threads() : processors(),
                                         .work = work,
                                         .take = [&](size_t /*index*/, const v1::ClipVerdict& /*result*/) { ++done; },
                                         .after_round = log_progress});
  Split earlier;
  earlier.add_stored(OutputPaths(job, "").dataset().parent_path());
  overview.held_out = choose_held_out(overview.list, job, earlier, overview.findings);
  return overview;
}

std::string to_json(const Overview& overview) {
  using Json = nlohmann::ordered_json;
  Json clips = Json::array();
  for (size_t i = 0; i < overview.findings.size(); ++i) {
    const ListedClip& clip = overview.list.clips[i];
    Json& entry = clips.emplace_back(Json{
        {"path", clip.name}, {"caption", clip.captions.empty() ? "" : clip.captions[0]}, {"used", clip.fault.empty()}});
    if (clip.captions.size() > 1) entry["captions"] = clip.captions;
    const Scene& scene = clip.scene;
    if (!scene.is_whole()) entry[scene.counts_frames ? "start_frame" : "start"] = scene.start;
    if (scene.has_end()) entry[scene.counts_frames ? "end_frame" : "end"] = scene.end;
    if (!clip.fault.empty()) {
      entry["reason"] = clip.fault;
      continue;
    }
    const ClipPlan& plan = overview.findings[i].plan;
    entry["held_out"] = overview.held_out.contains(i);
    entry["size"] = size_of(plan.shape);
    entry["frames"] = plan.shape.frames;
    for (const int64_t start : plan.starts) entry["windows"].push_back(static_cast<double>(start) / overview.fps);
    if (!overview.previews[i].empty()) entry["preview"] = printable(overview.previews[i].string());
  }
  Json json{{"clips", std::move(clips)},
            {"used", overview.used()},
            {"skipped", std::ssize(overview.findings) - overview.used()},
            {"notes", overview.list.notes}};
  if (const std::string refusal = overview.list.refusal(); !refusal.empty()) json["refusal"] = refusal;
  return json.dump(2) + "\n";
}

std::string to_table(const Overview& overview) {
  constexpr size_t kMostPathWidth = 50;
  constexpr size_t kCaptionWidth = 60;
  size_t width = 4;
  for (const ListedClip& clip : overview.list.clips) width = std::clamp(label_of(clip).size(), width, kMostPathWidth);
  std::string table;
  const auto add_row = [&](const std::string& path, const auto&... cells) {
    table += fmt::format("{:{}}  ", path, width) + fmt::format("{:8}  {:9}  {:>6}  {:>7}  {}\n", cells...);
  };
  add_row("PATH", "USE", "SIZE", "FRAMES", "SAMPLES", "CAPTION OR REASON");
  int64_t samples = 0;
  for (size_t i = 0; i < overview.findings.size(); ++i) {
    const ListedClip& clip = overview.list.clips[i];
    const Shape& shape = overview.findings[i].plan.shape;
    samples += samples_of(overview, i);
    if (clip.fault.empty()) {
      add_row(label_of(clip), overview.held_out.contains(i) ? "held out" : "trained", size_of(shape), shape.frames,
              samples_of(overview, i), excerpt(clip.captions[0], kCaptionWidth));
    } else {
      add_row(label_of(clip), "skipped", "", "", "", clip.fault);
    }
  }
  return table + fmt::format("\n{} used, in {} samples; {} of them held out; {} skipped\n", overview.used(), samples,
                             overview.held_out.size(), std::ssize(overview.findings) - overview.used());
}

}  // namespace sla2::data
