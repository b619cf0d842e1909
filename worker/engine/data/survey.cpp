#include "worker/engine/data/survey.h"

#include <fmt/format.h>

#include <iterator>
#include <sstream>

#include "base/digest.h"
#include "base/error.h"
#include "worker/engine/data/unusable.h"

namespace sla2::data {
namespace {

// The fault, or else nothing, the finding and whether it may be remembered.
Fields examine(const std::filesystem::path& file, const Sampling& sampling) {
  try {
    const bool may_remember = !is_fresh(file);
    Finding finding{.stamp = stamp_of(file), .plan = plan_clip(file, sampling)};
    finding.digest = digest_clip(file);
    return {"", format_finding(finding), may_remember ? "remember" : ""};
  } catch (const Unusable& reason) {
    return {reason.what()};
  }
}

}  // namespace

std::string digest_clip(const std::filesystem::path& file) {
  try {
    return digest_file(file);
  } catch (const std::system_error& error) {
    throw Unusable("it cannot be read: " + error.code().message());
  }
}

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

std::vector<Finding> survey(const Gang& gang, int threads, const Sampling& sampling, ClipList& list,
                            CacheIndex* index) {
  std::vector<Finding> findings(list.clips.size());
  std::vector<Fields> tasks;
  std::vector<size_t> owners;
  for (size_t i = 0; i < list.clips.size(); ++i) {
    const ListedClip& clip = list.clips[i];
    if (!clip.fault.empty()) continue;
    if (const auto known = index->find(clip.name + " " + stamp_of(clip.file))) {
      findings[i] = parse_finding(*known);
    } else {
      tasks.push_back({clip.file.string()});
      owners.push_back(i);
    }
  }
  // Faults are not remembered: one may come from a passing failure of the disk.
  const auto take = [&](size_t task, const Fields& result) {
    ListedClip& clip = list.clips[owners[task]];
    clip.fault = result[0];
    if (!clip.fault.empty()) return;
    const Finding& finding = findings[owners[task]] = parse_finding(result[1]);
    if (!result[2].empty()) index->put(clip.name + " " + finding.stamp, result[1]);
  };
  const auto after_round = [&](bool is_leaving) {
    if (const std::string refusal = list.refusal(); !refusal.empty()) throw InputError(refusal);
    is_leaving ? index->save() : index->save_if_due();
  };
  share(gang, std::move(tasks),
        {"clips checked", threads, [&](const Fields& task) { return examine(task[0], sampling); }, take, after_round});
  return findings;
}

}  // namespace sla2::data
