#include "worker/engine/data/survey.h"

#include <fmt/format.h>

#include <algorithm>
#include <iterator>
#include <sstream>

#include "base/digest.h"
#include "base/error.h"
#include "job/clips/frame_folder.h"
#include "worker/engine/data/unusable.h"

namespace sla2::data {
namespace {

namespace fs = std::filesystem;

// Raise this when reading a clip may show something new. Each is then checked again, and what is encoded stays.
constexpr int kFindingVersion = 2;

// The file itself, or a folder's frames. Its other pictures are not known to lie in the storage.
std::vector<fs::path> files_of(const fs::path& clip) {
  std::error_code absent;
  try {
    return fs::is_directory(clip, absent) ? frames_in(clip) : std::vector{clip};
  } catch (const InputError&) {
    // Reading it tells why.
    return {clip};
  }
}

std::string for_all_files(const fs::path& clip, std::string (*describe)(const fs::path&)) {
  const std::vector<fs::path> files = files_of(clip);
  if (files == std::vector{clip}) return describe(clip);
  std::string all;
  for (const fs::path& file : files) all += fmt::format("{}/{}/", file.filename().string(), describe(file));
  return digest(all);
}

v1::ClipCheck check_of(const ListedClip& clip) {
  v1::ClipCheck task;
  task.set_file(clip.file.string());
  task.set_start(clip.scene.start);
  task.set_end(clip.scene.end);
  task.set_counts_frames(clip.scene.counts_frames);
  task.set_is_alone(clip.scene.is_alone);
  return task;
}

v1::ClipVerdict judge(const v1::ClipCheck& task, Examiner& examiner) {
  v1::ClipVerdict verdict;
  try {
    verdict.set_may_remember(std::ranges::none_of(files_of(task.file()), is_fresh));
    const Scene scene{task.start(), task.end(), task.counts_frames(), task.is_alone()};
    *verdict.mutable_finding() = to_message(examiner.examine(task.file(), scene));
  } catch (const Unusable& reason) {
    verdict.set_fault(reason.what());
  }
  return verdict;
}

std::string index_key(const ListedClip& clip, const std::string& stamp) {
  const Scene& scene = clip.scene;
  return fmt::format("{} {} {} {} {:d}{:d} {}", clip.name, stamp, scene.start, scene.end, scene.counts_frames,
                     scene.is_alone, kFindingVersion);
}

// As the cache's index holds it.
std::string format_finding(const Finding& finding) {
  const ClipPlan& plan = finding.plan;
  return fmt::format("{};{};{} {} {} {} {} {}", finding.stamp, plan.corrections, plan.opening, finding.digest,
                     plan.shape.frames, plan.shape.width, plan.shape.height, fmt::join(plan.starts, " "));
}

Finding parse_finding(const std::string& text) {
  Finding finding;
  ClipPlan& plan = finding.plan;
  std::istringstream stream(text);
  std::getline(stream, finding.stamp, ';');
  std::getline(stream, plan.corrections, ';');
  stream >> plan.opening >> finding.digest >> plan.shape.frames >> plan.shape.width >> plan.shape.height;
  plan.starts.assign(std::istream_iterator<int64_t>(stream), {});
  return finding;
}

}  // namespace

std::string stamp_of_clip(const fs::path& clip) { return for_all_files(clip, stamp_of); }

std::string digest_clip(const fs::path& clip) {
  try {
    return for_all_files(clip, digest_file);
  } catch (const std::system_error& error) {
    throw Unusable("it cannot be read: " + error.code().message());
  }
}

Finding Examiner::examine(const fs::path& clip, const Scene& scene) {
  Finding finding{.stamp = stamp_of_clip(clip), .plan = plan_clip(clip, sampling_, scene)};
  if (scene.is_alone) {
    finding.digest = digest_clip(clip);
    return finding;
  }
  const std::scoped_lock lock(mutex_);
  std::string& known = digests_[clip.string() + " " + finding.stamp];
  if (known.empty()) known = digest_clip(clip);
  finding.digest = known;
  return finding;
}

v1::ClipFinding to_message(const Finding& finding) {
  v1::ClipFinding message;
  message.set_stamp(finding.stamp);
  message.set_digest(finding.digest);
  message.set_frames(finding.plan.shape.frames);
  message.set_width(finding.plan.shape.width);
  message.set_height(finding.plan.shape.height);
  message.mutable_starts()->Assign(finding.plan.starts.begin(), finding.plan.starts.end());
  message.set_corrections(finding.plan.corrections);
  message.set_opening(finding.plan.opening);
  return message;
}

Finding from_message(const v1::ClipFinding& message) {
  Finding finding{message.stamp(), message.digest()};
  finding.plan.shape = {message.frames(), message.width(), message.height()};
  finding.plan.starts.assign(message.starts().begin(), message.starts().end());
  finding.plan.corrections = message.corrections();
  finding.plan.opening = message.opening();
  return finding;
}

std::vector<Finding> survey(const Gang& gang, int threads, const Sampling& sampling, ClipList& list,
                            CacheIndex* index) {
  std::vector<Finding> findings(list.clips.size());
  std::vector<v1::ClipCheck> tasks;
  std::vector<size_t> owners;
  for (size_t i = 0; i < list.clips.size(); ++i) {
    const ListedClip& clip = list.clips[i];
    if (!clip.fault.empty()) continue;
    if (const auto known = index->find(index_key(clip, stamp_of_clip(clip.file)))) {
      findings[i] = parse_finding(*known);
    } else {
      tasks.push_back(check_of(clip));
      owners.push_back(i);
    }
  }
  // Faults are not remembered: one may come from a passing failure of the disk.
  const auto take = [&](size_t task, const v1::ClipVerdict& verdict) {
    ListedClip& clip = list.clips[owners[task]];
    clip.fault = verdict.fault();
    if (!clip.fault.empty()) return;
    const Finding& finding = findings[owners[task]] = from_message(verdict.finding());
    if (verdict.may_remember()) index->put(index_key(clip, finding.stamp), format_finding(finding));
  };
  const auto after_round = [&](bool is_leaving) {
    if (const std::string refusal = list.refusal(); !refusal.empty()) throw InputError(refusal);
    is_leaving ? index->save() : index->save_if_due();
  };
  Examiner examiner(sampling);
  share<v1::ClipCheck, v1::ClipVerdict>(
      gang, std::move(tasks),
      {"clips checked", threads, [&](const v1::ClipCheck& task) { return judge(task, examiner); }, take, after_round});
  return findings;
}

}  // namespace sla2::data
