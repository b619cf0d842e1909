#include "job/report/video_sections.h"

#include <fmt/format.h>

#include <algorithm>
#include <array>
#include <cmath>
#include <numbers>

#include "job/report/html.h"
#include "job/report/verdict.h"
#include "job/report/wording.h"
#include "job/spec/job_model.h"

namespace sla2::html {
namespace {

constexpr int kEnoughVideos = 8;
// The page holds each video itself.
constexpr int kMostPreviews = 6;
constexpr int kMostPairs = 16;

std::string way_of(const v1::Motion& motion) {
  constexpr std::array kWays{"left",  "up and left",    "up",   "up and right",
                             "right", "down and right", "down", "down and left"};
  if (motion.speed() < 0.05) return "stands still";
  const long eighths = std::lround(4 * std::atan2(motion.down(), motion.right()) / std::numbers::pi);
  const bool is_one_way = std::hypot(motion.right(), motion.down()) > motion.speed() / 2;
  return fmt::format("moves {} at {:.1f} pixels a frame", is_one_way ? kWays.at((eighths + 4) % 8) : "in several ways",
                     motion.speed());
}

std::string caption_of(const std::string& model, const v1::Video& video) {
  return model + ": " + duration(video.seconds()) + (video.has_motion() ? ", " + way_of(video.motion()) : "");
}

std::string advice(const v1::Job& job, const v1::Verdict& verdict) {
  std::string text;
  if (!verdict.holds()) {
    text = fmt::format(
        "Watch the pairs below. If the tuned videos are worse, take more {}.steps, or lower the sparsity. {}",
        job.has_few_step() ? "few_step" : "finetune",
        distills(job) || job.has_few_step()
            ? ""
            : "If your clips are unlike the base's videos, set finetune.objective: distill. ");
  }
  if (verdict.videos() < kEnoughVideos)
    text += fmt::format("So few videos say little: give evaluate.prompts at least {}.", kEnoughVideos);
  return text.empty() ? "" : element("p", text);
}

const char* why_no_verdict(const v1::Job& job, const v1::Report& report) {
  if (!report.samples().empty()) return "None: the samples' motion was not measured. Remove samples/ and run again.";
  if (!report.has_evaluate() && !job.evaluate().skip() && has_samples(job)) return "None yet: it follows fine-tuning.";
  return "None: no videos were compared with the base model's.";
}

}  // namespace

std::string verdict_section(const v1::Job& job, const v1::Report& report) {
  if (!tunes(job)) return "";
  const std::string title = element("h2", "Verdict");
  if (!report.has_verdict()) {
    return title + element("p", why_no_verdict(job, report));
  }
  const v1::Verdict& verdict = report.verdict();
  const v1::VideoMeans& base = verdict.base();
  const v1::VideoMeans& tuned = verdict.tuned();
  const auto row = [](const char* name, double before, double after) {
    return std::vector<std::string>{name, fmt::format("{:.2f}", before), fmt::format("{:.2f}", after),
                                    change(before, after)};
  };
  std::string findings;
  for (const std::string& finding : verdict.findings()) findings += element("li", finding);
  return title + fmt::format(R"(<div class="verdict {}">)", verdict.holds() ? "kept" : "lost") +
         element("strong", headline(verdict)) + (findings.empty() ? "" : "<ul>" + findings + "</ul>") +
         advice(job, verdict) + "</div>" +
         table({{"", "Base", "Tuned", ""},
                {"Time of a video", duration(base.seconds()), duration(tuned.seconds()),
                 fmt::format("{:.1f} times as fast", base.seconds() / tuned.seconds())},
                row("Motion, pixels a frame", base.speed(), tuned.speed()),
                row("Flicker, % of the range", 100 * base.flicker(), 100 * tuned.flicker()),
                {"Way of the motion beside the base's, from -1 to 1", "",
                 fmt::format("{:.2f}", verdict.motion_agreement()), ""},
                {"Picture beside the base's", "", fmt::format("SSIM {:.3f}", verdict.ssim()),
                 fmt::format("PSNR {:.1f} dB", verdict.psnr())}});
}

std::string samples_section(const v1::Job& job, const v1::Report& report) {
  if (report.samples().empty()) return "";
  std::string markup = element("h2", "Samples") +
                       element("p", "Each pair starts from the same noise. Times are of the denoising alone.");
  std::vector<v1::SampleReport> shown(report.samples().begin(), report.samples().end());
  if (shown.size() > kMostPairs) {
    std::ranges::stable_partition(shown,
                                  [](const v1::SampleReport& sample) { return !differences_of(sample).empty(); });
    markup += element("p", fmt::format("These are {} of {}, those that differ first. samples/ has them all.",
                                       kMostPairs, shown.size()));
    shown.resize(kMostPairs);
  }
  for (const v1::SampleReport& sample : shown) {
    std::string tuned = caption_of("Fine-tuned, " + tuned_name(job), sample.tuned());
    if (sample.has_psnr()) tuned += fmt::format(", PSNR {:.1f} dB, SSIM {:.3f}", sample.psnr(), sample.ssim());
    if (const std::vector<std::string> labels = differences_of(sample); !labels.empty()) {
      tuned += fmt::format(". Beside the base's it {}.", fmt::join(labels, ", and "));
    }
    markup += element("blockquote", sample.prompt()) +
              charts(player(job, sample.base(), caption_of("Base, full attention", sample.base())) +
                     player(job, sample.tuned(), tuned));
  }
  return markup;
}

std::string previews_section(const v1::Job& job, const v1::Report& report) {
  const int count = report.previews_size();
  if (count == 0) return "";
  std::string markup =
      element("h2", "During fine-tuning") +
      element("p",
              "Each prompt keeps its noise. The steps go from the newest to the oldest, and previews/ has them all.");
  const auto add_row = [&](const std::string& title, const std::string& players) {
    if (!players.empty()) markup += element("h3", title) + R"(<div class="clips">)" + players + "</div>";
  };
  std::string bases;
  for (const v1::SampleReport& sample : report.previews(count - 1).samples()) {
    if (sample.has_base()) bases += player(job, sample.base(), sample.prompt());
  }
  add_row("Base, full attention", bases);
  const int shown = std::min(count, kMostPreviews);
  for (int place = 0; place < shown; ++place) {
    const v1::Preview& preview = report.previews(count - 1 - place * (count - 1) / std::max(shown - 1, 1));
    std::string players;
    for (const v1::SampleReport& sample : preview.samples()) {
      players += player(job, sample.tuned(), fmt::format("{} ({})", sample.prompt(), way_of(sample.tuned().motion())));
    }
    add_row(fmt::format("After step {}", preview.step()), players);
  }
  return markup;
}

}  // namespace sla2::html
