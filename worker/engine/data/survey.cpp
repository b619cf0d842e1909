#include "worker/engine/data/survey.h"

#include <fmt/format.h>

#include <iterator>
#include <sstream>

#include "base/digest.h"
#include "base/error.h"
#include "job/clips/input_files.h"
#include "worker/engine/data/png_exif.h"
#include "worker/engine/data/unusable.h"

namespace sla2::data {
namespace {

v1::ClipVerdict examine(const std::filesystem::path& file, const Sampling& sampling) {
  v1::ClipVerdict verdict;
  try {
    verdict.set_may_remember(!is_fresh(file));
    *verdict.mutable_finding() = to_message({.stamp = stamp_of(file), .plan = plan_clip(file, sampling)});
    verdict.mutable_finding()->set_digest(digest_clip(file));
  } catch (const Unusable& reason) {
    verdict.set_fault(reason.what());
  }
  return verdict;
}

// Earlier releases left such a picture on its side, so what they cached of it must not be found.
std::string mark_if_turned(const std::filesystem::path& file) {
  return is_picture(file) && png_orientation(file) > 1 ? "-upright" : "";
}

std::string index_key(const ListedClip& clip, const std::string& stamp) {
  return clip.name + " " + stamp + mark_if_turned(clip.file);
}

// As the cache's index holds it.
std::string format_finding(const Finding& finding) {
  const Shape& shape = finding.plan.shape;
  return fmt::format("{};{} {} {} {} {}", finding.stamp, finding.digest, shape.frames, shape.width, shape.height,
                     fmt::join(finding.plan.starts, " "));
}

Finding parse_finding(const std::string& text) {
  Finding finding;
  Shape& shape = finding.plan.shape;
  std::istringstream stream(text);
  std::getline(stream, finding.stamp, ';') >> finding.digest >> shape.frames >> shape.width >> shape.height;
  finding.plan.starts.assign(std::istream_iterator<int64_t>(stream), {});
  return finding;
}

}  // namespace

std::string digest_clip(const std::filesystem::path& file) {
  try {
    return digest_file(file) + mark_if_turned(file);
  } catch (const std::system_error& error) {
    throw Unusable("it cannot be read: " + error.code().message());
  }
}

v1::ClipFinding to_message(const Finding& finding) {
  v1::ClipFinding message;
  message.set_stamp(finding.stamp);
  message.set_digest(finding.digest);
  message.set_frames(finding.plan.shape.frames);
  message.set_width(finding.plan.shape.width);
  message.set_height(finding.plan.shape.height);
  message.mutable_starts()->Assign(finding.plan.starts.begin(), finding.plan.starts.end());
  return message;
}

Finding from_message(const v1::ClipFinding& message) {
  Finding finding{message.stamp(), message.digest()};
  finding.plan.shape = {message.frames(), message.width(), message.height()};
  finding.plan.starts.assign(message.starts().begin(), message.starts().end());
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
    if (const auto known = index->find(index_key(clip, stamp_of(clip.file)))) {
      findings[i] = parse_finding(*known);
    } else {
      tasks.emplace_back().set_file(clip.file.string());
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
  share<v1::ClipCheck, v1::ClipVerdict>(
      gang, std::move(tasks),
      {"clips checked", threads, [&](const v1::ClipCheck& task) { return examine(task.file(), sampling); }, take,
       after_round});
  return findings;
}

}  // namespace sla2::data
