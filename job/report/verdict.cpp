#include "job/report/verdict.h"

#include <fmt/core.h>

#include <algorithm>
#include <array>

#include "base/wording.h"

namespace sla2 {
namespace {

using Sample = v1::SampleReport;

constexpr double kLeastAgreement = 0.92;
constexpr double kMostRatio = 1.4;
constexpr double kLeastSsim = 0.4;
// Below these, a ratio is one of noise.
constexpr double kStill = 0.1;
constexpr double kSteady = 0.002;

bool far_exceeds(double value, double other, double noise) { return value > kMostRatio * other + noise; }

struct Difference {
  const char* label;
  const char* finding;
  bool (*shows)(const Sample&);
};

constexpr std::array<Difference, 5> kDifferences{{
    {"moves differently", "The motion differs from the base's",
     [](const Sample& pair) { return pair.motion_agreement() < kLeastAgreement; }},
    {"moves less", "There is much less motion",
     [](const Sample& pair) {
       return far_exceeds(pair.base().motion().speed(), pair.tuned().motion().speed(), kStill);
     }},
    {"moves more", "There is much more motion",
     [](const Sample& pair) {
       return far_exceeds(pair.tuned().motion().speed(), pair.base().motion().speed(), kStill);
     }},
    {"flickers", "The frames flicker more",
     [](const Sample& pair) {
       return far_exceeds(pair.tuned().motion().flicker(), pair.base().motion().flicker(), kSteady);
     }},
    {"looks different", "The picture is far from the base's",
     [](const Sample& pair) { return pair.ssim() < kLeastSsim; }},
}};

void add_share(const v1::Video& video, double share, v1::VideoMeans& means) {
  means.set_speed(means.speed() + share * video.motion().speed());
  means.set_flicker(means.flicker() + share * video.motion().flicker());
  means.set_seconds(means.seconds() + share * video.seconds());
}

}  // namespace

std::vector<std::string> differences_of(const Sample& sample) {
  std::vector<std::string> labels;
  for (const Difference& difference : kDifferences) {
    if (sample.has_motion_agreement() && difference.shows(sample)) labels.emplace_back(difference.label);
  }
  return labels;
}

std::optional<v1::Verdict> judge(const v1::Report& report) {
  std::vector<Sample> pairs;
  std::ranges::copy_if(report.samples(), std::back_inserter(pairs), &Sample::has_motion_agreement);
  if (pairs.empty()) return std::nullopt;
  v1::Verdict verdict;
  verdict.set_videos(static_cast<int32_t>(pairs.size()));
  const double share = 1.0 / verdict.videos();
  for (const Sample& pair : pairs) {
    if (!differences_of(pair).empty()) verdict.set_differing(verdict.differing() + 1);
    verdict.set_psnr(verdict.psnr() + share * pair.psnr());
    verdict.set_ssim(verdict.ssim() + share * pair.ssim());
    verdict.set_motion_agreement(verdict.motion_agreement() + share * pair.motion_agreement());
    add_share(pair.base(), share, *verdict.mutable_base());
    add_share(pair.tuned(), share, *verdict.mutable_tuned());
  }
  verdict.set_holds(8 * verdict.differing() <= verdict.videos());
  for (const Difference& difference : kDifferences) {
    const auto count = std::ranges::count_if(pairs, difference.shows);
    if (count > 0) verdict.add_findings(fmt::format("{} in {} of {}.", difference.finding, count, pairs.size()));
  }
  return verdict;
}

std::string headline(const v1::Verdict& verdict) {
  const std::string videos = counted(verdict.videos(), "video");
  if (!verdict.holds())
    return fmt::format("Quality is not kept: the tuned model differs from the base in {} of {}.", verdict.differing(),
                       videos);
  return fmt::format("Quality is kept: the tuned model is like the base in {} of {}.",
                     verdict.videos() - verdict.differing(), videos);
}

}  // namespace sla2
