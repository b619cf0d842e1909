#include "job/report/wording.h"

#include <fmt/core.h>

#include <cmath>

#include "base/wording.h"
#include "job/report/html.h"
#include "job/report/video.h"
#include "job/spec/job_model.h"

namespace sla2::html {

std::string percent(double share) { return fmt::format("{:g}%", 100 * share); }

std::string figure(double value) { return fmt::format("{:#.4g}", value); }

std::string table_figure(double value) {
  if (std::isnan(value)) return "–";
  return value >= 1000 ? fmt::format("{:.0f}", value) : figure(value);
}

std::string change(double from, double to) {
  return std::isfinite(to / from) ? fmt::format("{:+.1f}%", 100 * (to / from - 1)) : "–";
}

std::string duration(double seconds) {
  if (seconds < 1) return fmt::format("{:.3g} ms", 1000 * seconds);
  if (seconds < 120) return fmt::format("{:.1f} s", seconds);
  return seconds < 7200 ? fmt::format("{:.1f} min", seconds / 60) : fmt::format("{:.1f} h", seconds / 3600);
}

std::string charts(const std::string& figures) { return R"(<div class="charts">)" + figures + "</div>\n"; }

std::string folded(const std::string& summary, const std::string& markup) {
  return "<details>" + element("summary", summary) + markup + "</details>\n";
}

std::string attention_name(const v1::Job& job, double sparsity) {
  const model::MethodSpec& method = scheme_of(job).spec();
  return method.is_sparse ? method.title + " at " + percent(sparsity) : method.title;
}

std::string tuned_name(const v1::Job& job) {
  return attention_name(job, tuned_sparsity(job)) + (has_int8_linear(job) ? ", 8-bit linear layers" : "") +
         (job.has_few_step() ? ", " + counted(job.few_step().sampling_steps(), "step") : "");
}

std::string player(const v1::Job& job, const v1::Video& video, const std::string& caption) {
  return "<figure>" + html::video(job.output(), video.path()) + element("figcaption", caption) + "</figure>";
}

}  // namespace sla2::html
