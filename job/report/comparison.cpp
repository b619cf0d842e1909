#include "job/report/comparison.h"

#include <fmt/format.h>

#include <cmath>
#include <map>

#include "job/plan/plan.h"
#include "job/report/chart.h"
#include "job/report/html.h"
#include "job/report/wording.h"
#include "job/spec/job_file.h"
#include "job/spec/job_tuning.h"

namespace sla2::html {
namespace {

using Rows = std::vector<std::vector<std::string>>;

// A line of the table, and a dot in each plot. What is not known is NaN.
struct Entry {
  std::string name;
  std::string attention;
  double error = NAN;
  double loss_before = NAN;
  double loss = NAN;
  double alike = NAN;
  double agreement = NAN;
  double psnr = NAN;
  double ssim = NAN;
  double gflop = NAN;
  double milliseconds = NAN;
};

double mean_of(const v1::Report& report, double (v1::SampleReport::*measure)() const) {
  double sum = 0;
  for (const v1::SampleReport& sample : report.samples()) sum += sample.has_psnr() ? (sample.*measure)() : NAN;
  return report.samples().empty() ? NAN : sum / report.samples_size();
}

void add_levels(const v1::Job& job, const v1::Report& report, std::vector<Entry>& entries) {
  for (const v1::CalibrationReport& level : report.calibrate()) {
    entries.push_back({.name = job.name(),
                       .attention = attention_name(job, level.sparsity()) + model::ModelPart{level.expert()}.tag(", "),
                       .error = level.error_after(),
                       .gflop = level.attention_flops() / 1e9,
                       .milliseconds = level.attention_seconds() * 1000});
  }
}

// A job that fine-tunes is one entry, and one that only calibrates is one for each level.
void add_entries(const v1::Job& job, const v1::Report& report, std::vector<Entry>& entries) {
  if (!tunes(job)) {
    add_levels(job, report, entries);
    if (report.calibrate().empty()) entries.push_back({job.name()});
    return;
  }
  Entry& entry = entries.emplace_back(Entry{job.name(), tuned_name(job)});
  if (!report.has_evaluate()) return;
  const v1::EvaluationReport& figures = report.evaluate();
  entry.error = figures.has_error() ? figures.error() : NAN;
  if (!job.has_few_step()) {
    entry.loss_before = figures.base_sparse();
    entry.loss = figures.tuned();
    entry.milliseconds = figures.tuned_seconds() * 1000;
  }
  if (const v1::Verdict& verdict = report.verdict(); report.has_verdict()) {
    entry.alike = 100 - 100.0 * verdict.differing() / verdict.videos();
    entry.agreement = verdict.motion_agreement();
  }
  entry.psnr = mean_of(report, &v1::SampleReport::psnr);
  entry.ssim = mean_of(report, &v1::SampleReport::ssim);
  entry.gflop = figures.tuned_attention_flops() / 1e9;
}

struct Column {
  const char* title;
  double Entry::* figure;
};

constexpr Column kError{"Attention error", &Entry::error};
constexpr Column kLoss{"Held-out loss", &Entry::loss};
constexpr Column kFlops{"Attention GFLOP", &Entry::gflop};
constexpr Column kTime{"Time, ms", &Entry::milliseconds};
constexpr std::array kColumns{Column{"Videos like the base's, %", &Entry::alike},
                              Column{"Motion agreement", &Entry::agreement},
                              kError,
                              Column{"Loss before tuning", &Entry::loss_before},
                              kLoss,
                              Column{"PSNR, dB", &Entry::psnr},
                              Column{"SSIM", &Entry::ssim},
                              kFlops,
                              kTime};

std::string figure_table(const std::vector<Entry>& entries) {
  Rows rows{{"Variant", "Attention"}};
  for (const Entry& entry : entries) rows.push_back({fmt::format("{}. {}", rows.size(), entry.name), entry.attention});
  for (const Column& column : kColumns) {
    if (std::ranges::all_of(entries, [&](const Entry& entry) { return std::isnan(entry.*column.figure); })) continue;
    rows[0].emplace_back(column.title);
    for (size_t i = 0; i < entries.size(); ++i) rows[i + 1].push_back(table_figure(entries[i].*column.figure));
  }
  return table(rows);
}

std::string plots(const std::vector<Entry>& entries) {
  std::string figures;
  for (const Column& y : {kError, kLoss}) {
    for (const Column& x : {kFlops, kTime}) {
      Chart chart{y.title, x.title};
      for (const Entry& entry : entries) {
        chart.series.push_back({entry.name + ", " + entry.attention, {{entry.*x.figure, entry.*y.figure}}});
      }
      figures += scatter_figure(chart);
    }
  }
  return charts(figures);
}

std::string first_samples(const v1::Job& job, const v1::Report& report) {
  std::string players;
  for (const v1::Report& variant : report.variants()) {
    if (!variant.samples().empty()) players += player(job, variant.samples(0).tuned(), variant.name());
  }
  return players.empty() ? "" : folded("Each variant's first sample", R"(<div class="clips">)" + players + "</div>");
}

}  // namespace

std::string comparison(const v1::Job& job, const v1::Report& report) {
  std::vector<Entry> entries;
  add_entries(job, report, entries);
  Rows changes{{"Variant", "Differs in"}};
  for (const v1::Report& variant : report.variants()) {
    const v1::Job& settings = variant_of(job, variant.name());
    add_entries(settings, variant, entries);
    changes.push_back({variant.name(), describe_changes(job, settings)});
  }
  return element("h2", "Variants") +
         element("p",
                 "The error is stage 1's. PSNR and SSIM are against the base model's sample with full attention. FLOPs "
                 "and time are of one forward pass: the whole model's time where it is fine-tuned, and otherwise "
                 "attention's. Tasks that run side by side slow each other down. A dash is not measured, or not yet.") +
         figure_table(entries) + plots(entries) + folded("What each variant changes", table(changes, false)) +
         first_samples(job, report);
}

std::string level_plots(const v1::Job& job, const v1::Report& report) {
  std::vector<Entry> levels;
  add_levels(job, report, levels);
  return levels.size() > 1 ? plots(levels) : "";
}

std::string score_table(const v1::Report& report) {
  // By measure, and then by row. The base model comes first, from whichever variant scored it.
  std::map<std::string, std::map<int, double>> columns;
  Rows rows{{"Samples"}, {"Base, full attention"}};
  const auto add = [&](const v1::Report& subject) {
    for (const v1::Score& score : subject.scores()) {
      if (score.has_base()) columns[score.name()].try_emplace(1, score.base());
      if (score.has_tuned()) columns[score.name()][static_cast<int>(rows.size())] = score.tuned();
    }
    rows.push_back({subject.name()});
  };
  add(report);
  for (const v1::Report& variant : report.variants()) add(variant);
  if (columns.empty()) return "";
  for (const auto& [name, values] : columns) {
    rows[0].push_back(name);
    for (int row = 1; row < std::ssize(rows); ++row)
      rows[row].push_back(table_figure(values.contains(row) ? values.at(row) : NAN));
  }
  return element("h2", "Scores") + element("p", "From VBench and VisionReward. Higher is better.") + table(rows);
}

}  // namespace sla2::html
