#include <fmt/format.h>

#include <algorithm>
#include <map>

#include "base/wording.h"
#include "job/plan/plan.h"
#include "job/report/chart.h"
#include "job/report/comparison.h"
#include "job/report/html.h"
#include "job/report/report_html.h"
#include "job/report/video_sections.h"
#include "job/report/wording.h"
#include "job/spec/job_file.h"

namespace sla2 {
namespace {

using namespace html;
using Rows = std::vector<std::vector<std::string>>;
using Steps = std::vector<v1::Step>;

constexpr const char* kHead = R"(<!DOCTYPE html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; media-src data:; style-src 'unsafe-inline'">
<style>
:root { color-scheme: light dark; --soft: #59636e; --rule: #d8dee4; }
@media (prefers-color-scheme: dark) { :root { --soft: #9ba4ae; --rule: #3a4048; } }
body { font: 15px/1.5 system-ui, sans-serif; max-width: 1000px; margin: 2rem auto; padding: 0 1rem; }
blockquote { margin: 1rem 0 0; font-style: italic; }
h1, p, td, blockquote { overflow-wrap: break-word; }
h1 { margin-bottom: 0; }
h2 { margin: 2.2rem 0 .4rem; border-bottom: 1px solid var(--rule); }
p { color: var(--soft); margin: .4rem 0; }
.state { margin: .8rem 0; }
.state.failed strong { color: #cf222e; }
.mark { stroke: var(--soft); stroke-dasharray: 4 4; stroke-width: 1.5; }
.verdict { margin: .8rem 0; padding: .4rem 1rem; border-left: .4rem solid #cf222e; }
.verdict.kept { border-color: #1a7f37; }
.verdict strong { font-size: 1.2em; }
.scroll, pre { overflow-x: auto; }
table { border-collapse: collapse; margin: .6rem 0; font-variant-numeric: tabular-nums; }
th, td { padding: .3rem .9rem .3rem 0; border-bottom: 1px solid var(--rule); text-align: left; vertical-align: top; }
.figures :is(th, td):not(:first-child) { text-align: right; padding-left: .9rem; }
.figures td { white-space: nowrap; }
.charts { display: grid; grid-template-columns: repeat(auto-fill, minmax(min(420px, 100%), 1fr)); gap: 1rem; }
figure { margin: .6rem 0 0; }
video { width: 100%; }
figcaption span { white-space: nowrap; color: var(--soft); font-size: 13px; }
figcaption i { display: inline-block; width: .7em; height: .7em; margin: 0 .3em 0 .6em; }
svg text { font-size: 11px; fill: var(--soft); }
svg path { fill: none; stroke-linejoin: round; stroke-linecap: round; }
.clips { display: grid; grid-template-columns: repeat(auto-fill, minmax(220px, 1fr)); gap: 0 1rem; }
.grid { stroke: var(--rule); }
.dot circle { opacity: .85; }
svg .dot text { fill: white; font-size: 10px; font-weight: 600; }
.faint { opacity: .3; }
.bold { stroke-width: 2.2; }
summary { cursor: pointer; margin: .4rem 0; }
</style>
)";

std::string heading(const v1::Job& job, const v1::Report& report) {
  std::vector<std::string> facts;
  if (job.model().has_kind()) facts.push_back(model_spec(job).title);
  if (job.model().has_base()) facts.push_back(job.model().base());
  if (const v1::NewModel& sizes = job.model().new_(); job.model().has_new_()) {
    facts.push_back(
        fmt::format("a new model: dim {}, heads {}, layers {}", sizes.dim(), sizes.heads(), sizes.layers()));
  }
  if (job.calibrate().has_recordings()) facts.push_back("recordings in " + job.calibrate().recordings());
  if (report.has_kernel()) facts.push_back("kernel " + report.kernel());
  if (report.has_quantization()) facts.push_back("quantization " + report.quantization());
  return element("title", job.name() + " – SLA2 report") + element("h1", job.name()) +
         element("p", fmt::format("{}", fmt::join(facts, " · ")));
}

std::string state(const v1::Report& report) {
  std::string markup =
      fmt::format(R"(<div class="state {}">)", escape(report.state())) + element("strong", "State: " + report.state());
  Rows rows{{"Task", "State", "Progress", "Time left", "Last update"}};
  for (const v1::Activity& task : report.activities()) {
    if (task.has_reason()) markup += element("p", fmt::format("{} failed: {}", task.task(), task.reason()));
    rows.push_back({task.task(), task.state(), task.progress(),
                    task.has_seconds_left() ? duration(task.seconds_left()) : "", task.updated_at()});
  }
  if (rows.size() > 1) markup += html::table(rows, false);
  if (report.state() == "running")
    markup += element("p", "A task that is killed cannot say so: see whether its last update is recent.");
  return markup + "</div>";
}

std::string changes(const v1::Report& report) {
  if (report.changes().empty()) return "";
  Rows rows{{"Stage", "From step", "Change"}};
  for (const v1::Change& change : report.changes())
    rows.push_back({change.stage(), std::to_string(change.step() + 1), change.text()});
  return element("h3", "Changes") + html::table(rows, false);
}

std::string evaluation(const v1::Job& job, const v1::Report& report) {
  const std::string title = element("h2", "Held-out loss");
  if (job.evaluate().skip()) return "";
  if (!report.has_evaluate()) return title + element("p", "Not measured yet: it follows fine-tuning.");
  const v1::EvaluationReport& loss = report.evaluate();
  const auto row = [&](const std::string& model, double value) {
    return std::vector{model, figure(value), change(loss.base_full(), value)};
  };
  const std::string sparse = attention_name(job, loss.sparsity());
  const int timesteps = std::max(job.evaluate().timesteps(), 1);
  std::vector<std::string> levels;
  for (const double level : loss.layer_sparsity()) levels.push_back(percent(level));
  return title +
         element("p",
                 fmt::format(
                     "The diffusion loss on {} never trained on, each at {}, with the same "
                     "noise for each model{}. Lower is better, but any further training on these clips lowers it too.",
                     counted(loss.inputs() / timesteps, job.data().windows() > 1 ? "window" : "clip"),
                     counted(timesteps, "timestep"), final_guidance(job) > 1 ? " and the same guidance" : "")) +
         html::table({{"Model", "Loss", "Against full attention"},
                      {"Base, full attention", figure(loss.base_full()), ""},
                      row("Base, " + sparse, loss.base_sparse()),
                      row("Fine-tuned, " + sparse, loss.tuned())}) +
         (loss.has_reached_sparsity()
              ? element("p",
                        fmt::format("Sparsity: {} was asked for, and {:.1f}% reached, since whole key blocks are kept.",
                                    percent(loss.sparsity()), 100 * loss.reached_sparsity()))
              : "") +
         (levels.empty() ? "" : element("p", fmt::format("The layers, from the first: {}.", fmt::join(levels, ", "))));
}

// "97%", or "97%, high_noise".
std::string level_name(double sparsity, const std::string& expert) {
  return percent(sparsity) + model::ModelPart{expert}.tag(", ");
}

std::string layer_chart(const v1::CalibrationReport& level) {
  html::Chart chart{"At " + level_name(level.sparsity(), level.expert()), "layer", {{"before"}, {"top-k"}, {"after"}}};
  for (const v1::LayerErrors& layer : level.layers()) {
    const double x = layer.layer();
    chart.series[0].points.push_back({x, layer.error_before()});
    chart.series[1].points.push_back({x, layer.error_top_k()});
    chart.series[2].points.push_back({x, layer.error_after()});
  }
  return html::bar_figure(chart);
}

// A router from another job, or from an early release, has no such figure.
std::string measured(double value) { return value > 0 ? table_figure(value) : "–"; }

std::string calibration(const v1::Job& job, const v1::Report& report) {
  Rows levels{{"Sparsity", "Reached", "Key blocks kept", "Before", "Top-k", "Learned", "After", "After against top-k",
               "Heads left at top-k", "GFLOP", "Time, ms"}};
  Rows layers{{"Sparsity", "Layer", "Before", "Top-k", "After", "Mean α"}};
  std::string figures;
  for (const v1::CalibrationReport& level : report.calibrate()) {
    levels.push_back({level_name(level.sparsity(), level.expert()),
                      fmt::format("{:.1f}%", 100 - 100.0 * level.kept_blocks() / level.key_blocks()),
                      fmt::format("{} of {}", level.kept_blocks(), level.key_blocks()), figure(level.error_before()),
                      figure(level.error_top_k()), figure(level.error_learned()), figure(level.error_after()),
                      change(level.error_top_k(), level.error_after()),
                      fmt::format("{} of {}", level.top_k_heads(), level.heads()),
                      measured(level.attention_flops() / 1e9), measured(level.attention_seconds() * 1000)});
    for (const v1::LayerErrors& layer : level.layers()) {
      layers.push_back({level_name(level.sparsity(), level.expert()), std::to_string(layer.layer()),
                        figure(layer.error_before()), figure(layer.error_top_k()), figure(layer.error_after()),
                        layer.has_alpha() ? fmt::format("{:.3f}", layer.alpha()) : "–"});
    }
    figures += layer_chart(level);
  }
  std::string markup = element("h2", "Attention error after stage 1");
  for (const double level : job.calibrate().sparsity()) {
    if (std::ranges::count(report.calibrate(), level, &v1::CalibrationReport::sparsity) >=
        std::ssize(model_spec(job).parts()))
      continue;
    markup += element("p", "The level of " + percent(level) + " is not calibrated yet.");
  }
  if (report.calibrate().empty()) return markup;
  return markup +
         element("p",
                 "The squared error against full attention, over full attention's own energy, on held-out inputs. "
                 "Before: identity projections and α = ½. Top-k: α fitted. Learned: the projections fitted too. "
                 "After: the published router, which has the best of the three in each head. "
                 "GFLOP and time are of self-attention in one forward pass.") +
         html::table(levels) + (report.variants().empty() ? level_plots(job, report) : "") + charts(figures) +
         folded("The errors of each layer", html::table(layers));
}

// Adds a stage's rows to the table, and returns its figure.
std::string stage_curves(const v1::Report& report, const Steps& steps, const std::string& stage,
                         const std::string& title, int planned, Rows& rows) {
  // Levels and experts run side by side, and a step that was redone stands once.
  std::map<std::pair<double, std::string>, std::map<int, const v1::Step*>> levels;
  for (const v1::Step& step : steps) {
    if (step.stage() == stage)
      levels[{stage == "calibrate" ? step.sparsity() : -1, step.expert()}][step.step()] = &step;
  }
  if (levels.empty() && planned > 0) rows.push_back({title, fmt::format("0 of {}", planned), "0", "–", "–"});
  html::Chart chart{title, "step"};
  for (const v1::Change& change : report.changes()) {
    if (change.stage() == stage) chart.marks.push_back({change.step() + 0.5, change.text()});
  }
  for (const auto& [key, level] : levels) {
    const auto& [sparsity, expert] = key;
    html::Series& series =
        chart.series.emplace_back(html::Series{sparsity < 0 ? expert : level_name(sparsity, expert)});
    double seconds = 0;
    for (const auto& [number, step] : level) {
      if (step->has_loss()) series.points.push_back({static_cast<double>(number), step->loss()});
      seconds += step->seconds();
    }
    rows.push_back({series.name.empty() ? title : title + " at " + series.name,
                    fmt::format("{} of {}", level.size(), planned), std::to_string(level.size() - series.points.size()),
                    duration(seconds), fmt::format("{:.2f} s", seconds / static_cast<double>(level.size()))});
  }
  return html::curve_figure(chart);
}

std::string training(const v1::Job& job, const v1::Report& report, const Steps& steps) {
  Rows rows{{"Stage", "Steps", "Skipped", "Time", "Per step"}};
  const std::vector<v1::Task> tasks = tasks_of(job, "");
  const auto level = std::ranges::find(tasks, v1::STAGE_CALIBRATE, &v1::Task::stage);
  const int planned_calibration = level == tasks.end() ? 0 : level->steps();
  std::string figures = stage_curves(report, steps, "pretrain", "Pretraining", job.pretrain().steps(), rows);
  figures += stage_curves(report, steps, "calibrate", "Calibration", planned_calibration, rows);
  figures += stage_curves(report, steps, "finetune", "Fine-tuning", job.finetune().steps(), rows);
  const std::string critic =
      has_critic(job) ? fmt::format(" (the critic's loss from step {})", pdd_steps(job) + 1) : "";
  figures += stage_curves(report, steps, "few_step", "Few-step distillation" + critic, job.few_step().steps(), rows);
  if (rows.size() == 1) return "";
  if (!figures.empty()) {
    figures = element("p", "Each step has its own input, so the loss is noisy. The bold line is its running mean.") +
              charts(figures);
  }
  return element("h2", "Training loss") + figures + html::table(rows) + changes(report);
}

std::string cost(const v1::Report& report) {
  if (report.slot_seconds().empty()) return "";
  Rows rows{{"Task", "Submission", "Working", "Redone", "Waiting"}};
  const auto add_row = [&](const std::string& task, const std::string& job_id, const v1::SlotSeconds& used) {
    rows.push_back(
        {task, job_id, figure(used.working() / 3600), figure(used.redone() / 3600), figure(used.waiting() / 3600)});
  };
  v1::SlotSeconds total;
  for (const v1::TaskCost& task : report.slot_seconds()) {
    add_row(task.task(), task.job_id(), task.used());
    total.set_working(total.working() + task.used().working());
    total.set_redone(total.redone() + task.used().redone());
    total.set_waiting(total.waiting() + task.used().waiting());
  }
  add_row("In all", "", total);
  return element("h2", "Slot-hours") +
         element("p", "Redone work ended in no checkpoint. Waiting counts the slots that a task asked for.") +
         html::table(rows);
}

std::string clips(const v1::Report& report) {
  const std::string title = element("h2", "Clips");
  if (!report.has_data()) return title + element("p", "Not prepared yet.");
  const v1::DataReport& data = report.data();
  const std::string counts =
      element("p", fmt::format("{} trained on, {} held out, {} skipped. The largest sample has {} tokens.",
                               data.training(), data.held_out(), data.skipped_size(), data.tokens()));
  if (data.skipped().empty()) return title + counts;
  Rows rows{{"Skipped file", "Reason"}};
  for (const v1::SkippedClip& clip : data.skipped()) rows.push_back({clip.path(), clip.reason()});
  constexpr int kMostUnfolded = 20;
  const std::string table = html::table(rows, false);
  return title + counts + (data.skipped_size() > kMostUnfolded ? folded("The skipped files", table) : table);
}

}  // namespace

std::string report_html(const v1::Job& job, const v1::Report& report, const Steps& steps) {
  std::string page = kHead + heading(job, report) + state(report);
  page += verdict_section(job, report);
  if (!report.variants().empty()) page += comparison(job, report);
  page += score_table(report);
  page += samples_section(job, report) + previews_section(job, report);
  if (job.has_finetune() && !job.has_few_step()) page += evaluation(job, report);
  if (calibrates(job)) page += calibration(job, report);
  page += training(job, report, steps) + cost(report);
  if (job.has_data()) page += clips(report);
  return page + element("h2", "Job") + folded("Every setting", element("pre", job_to_json(job))) + "</html>\n";
}

}  // namespace sla2
