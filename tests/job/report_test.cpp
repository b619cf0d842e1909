#include "job/report/report_html.h"

#include <gmock/gmock.h>
#include <google/protobuf/text_format.h>

#include <cmath>
#include <nlohmann/json.hpp>

#include "job/output/report_json.h"
#include "job/report/chart.h"
#include "job/report/video.h"
#include "job/spec/job_file.h"
#include "tests/support/scratch_folder.h"

namespace sla2 {
namespace {

using ::testing::AllOf;
using ::testing::HasSubstr;
using ::testing::Not;
using ::testing::SizeIs;

v1::Job whole_job() {
  return job_from_json(R"({name: demo, output: /o, model: {base: a/b}, data: {path: /c}, pretrain: {steps: 60},
                           calibrate: {steps: 60, sparsity: [0.95, 0.97]}, finetune: {steps: 60}})");
}

v1::Report whole_report() {
  v1::Report report;
  EXPECT_TRUE(google::protobuf::TextFormat::ParseFromString(R"(
      format_version: 1 name: "demo" kernel: "avx2" quantization: "int8"
      data { training: 15 held_out: 2 tokens: 3840 skipped { path: "a.mp4" reason: "it is empty" } }
      calibrate { sparsity: 0.95 error_before: 0.5 error_top_k: 0.2 error_after: 0.15 error_learned: 0.15 heads: 4
                  kept_blocks: 3 key_blocks: 60
                  layers { layer: 0 error_before: 0.6 error_top_k: 0.3 error_after: 0.2 alpha: 0.4 }
                  layers { layer: 1 error_before: 0.4 error_top_k: 0.1 error_after: 0.1 alpha: 0.2 } }
      evaluate { base_full: 0.8 base_sparse: 1 tuned: 0.76 sparsity: 0.97 inputs: 8 })",
                                                            &report));
  return report;
}

void add_steps(std::vector<v1::Step>& steps, const std::string& stage, int count, double sparsity = 0) {
  for (int i = 1; i <= count; ++i) {
    v1::Step& step = steps.emplace_back();
    step.set_stage(stage);
    step.set_step(i);
    step.set_loss(sparsity + 1 / std::sqrt(i) + 0.1 * std::sin(i * 2.4));
    step.set_seconds(0.5);
    if (sparsity > 0) step.set_sparsity(sparsity);
  }
}

std::vector<double> numbers_after(const std::string& svg, const std::string& marker) {
  std::vector<double> numbers;
  for (size_t at = 0; (at = svg.find(marker, at)) != std::string::npos;) {
    at += marker.size();
    numbers.push_back(std::stod(svg.substr(at, 16)));
  }
  return numbers;
}

TEST(ReportHtml, HoldsNoVideoFromOutsideItsFolder) {
  const testing::ScratchFolder folder;
  for (const char* name : {"run/a.mp4", "other/a.mp4"}) folder.write(name, "video");
  EXPECT_THAT(html::video(folder / "run", "a.mp4"), HasSubstr("base64"));
  for (const std::string& name : {std::string("../other/a.mp4"), (folder / "other/a.mp4").string()}) {
    EXPECT_THAT(html::video(folder / "run", name), Not(HasSubstr("base64")));
  }
}

TEST(ReportJson, KeepsZerosAndLeavesOutAbsentSections) {
  const auto whole = nlohmann::json::parse(report_json(whole_report()));
  EXPECT_EQ(whole.at("kernel"), "avx2");
  EXPECT_EQ(whole.at("calibrate").at(0).at("sparsity"), 0.95);
  EXPECT_EQ(whole.at("calibrate").at(0).at("top_k_heads"), 0);
  EXPECT_EQ(whole.at("calibrate").at(0).at("layers").at(0).at("layer"), 0);
  EXPECT_EQ(whole.at("evaluate").at("base_sparse"), 1);
  EXPECT_EQ(nlohmann::json::parse(report_json({})), nlohmann::json::parse(R"({"format_version": 0, "name": ""})"));
}

TEST(ReportHtml, ShowsTheFiguresAndWhatIsStillToCome) {
  std::vector<v1::Step> steps;
  add_steps(steps, "pretrain", 60);
  add_steps(steps, "calibrate", 60, 0.95);
  add_steps(steps, "calibrate", 10, 0.97);
  add_steps(steps, "calibrate", 20, 0.97);
  steps.back().clear_loss();
  const std::string page = report_html(whole_job(), whole_report(), steps);
  for (const char* text : {"<td>0.7600</td>\n<td>-5.0%</td>", "<td>1.000</td>\n<td>+25.0%</td>", "<td>-25.0%</td>",
                           "layer 1, top-k: 0.1<", "The level of 97% is not calibrated yet", "<td>it is empty</td>",
                           "<td>Calibration at 97%</td>\n<td>20 of 60</td>\n<td>1</td>\n<td>10.0 s</td>",
                           "<td>Fine-tuning</td>\n<td>0 of 60</td>"}) {
    EXPECT_THAT(page, HasSubstr(text));
  }
}

TEST(ReportHtml, HasOnlyTheSectionsOfItsJob) {
  const std::string unstarted = report_html(whole_job(), {}, {});
  EXPECT_THAT(unstarted, AllOf(HasSubstr("Not measured yet"), HasSubstr("Not prepared yet"), Not(HasSubstr("<svg"))));
  v1::Report report;
  *report.add_calibrate() = whole_report().calibrate(0);
  const v1::Job job = job_from_json("{name: n, output: /o, calibrate: {recordings: /qkv, sparsity: 0.95}}");
  EXPECT_THAT(report_html(job, report, {}), AllOf(HasSubstr("<svg"), Not(HasSubstr("Held-out loss")),
                                                  Not(HasSubstr("Clips")), Not(HasSubstr(" yet"))));
}

TEST(ReportHtml, KeepsUsersTextAsText) {
  const std::string markup = "</title><img src=x>&amp;";
  v1::Job job = whole_job();
  job.set_name(markup);
  job.mutable_model()->set_base(markup);
  v1::Report report = whole_report();
  report.set_kernel(markup);
  report.mutable_data()->mutable_skipped(0)->set_path(markup);
  report.mutable_data()->mutable_skipped(0)->set_reason(markup);
  EXPECT_THAT(report_html(job, report, {}),
              AllOf(Not(HasSubstr("<img")), HasSubstr("<h1>&#60;/title&#62;&#60;img src=x&#62;&#38;amp;</h1>")));
}

TEST(Chart, BarsAreInProportionToTheirValues) {
  const std::string svg = html::bar_figure({"t", "layer", {{"a", {{0, 0.4}, {1, 0.1}, {2, 0}}}}});
  const std::vector<double> heights = numbers_after(svg, "height=\"");
  ASSERT_EQ(heights.size(), 3);
  EXPECT_NEAR(heights[0] / heights[1], 4, 0.01);
  EXPECT_EQ(heights[2], 0);
}

TEST(Chart, DrawsOddSeries) {
  const std::vector<std::vector<html::Point>> cases{{{1, 0}}, {{1, 1e-320}}, {{1, NAN}, {2, INFINITY}, {3, 1e38}}};
  for (const std::vector<html::Point>& points : cases) {
    EXPECT_THAT(html::curve_figure({"t", "step", {{"", points}}}),
                AllOf(HasSubstr("bold"), Not(HasSubstr("nan")), Not(HasSubstr("inf"))));
  }
  EXPECT_EQ(html::curve_figure({"t", "step", {{"", {{1, NAN}}}}}), "");
}

TEST(Chart, DotsLieByTheLogarithmOfXAndKeepTheirNumbers) {
  const std::string svg =
      html::scatter_figure({"t", "x", {{"a", {{1, 0.9}}}, {"b", {{NAN, 1}}}, {"c", {{10, 0.8}}}, {"d", {{100, 0.6}}}}});
  const std::vector<double> x = numbers_after(svg, "cx=\"");
  const std::vector<double> y = numbers_after(svg, "cy=\"");
  ASSERT_EQ(x.size(), 3);
  EXPECT_NEAR(x[1] - x[0], x[2] - x[1], 0.2);
  EXPECT_NEAR(2 * (y[1] - y[0]), y[2] - y[1], 0.3);
  EXPECT_THAT(svg, AllOf(HasSubstr(">4</text></g>"), Not(HasSubstr(">2</text></g>"))));
  EXPECT_THAT(html::scatter_figure({"t", "x", {{"a", {{3, 0}}}}}), AllOf(HasSubstr("circle"), Not(HasSubstr("nan"))));
  EXPECT_EQ(html::scatter_figure({"t", "x", {{"a", {{0, 1}}}}}), "");
}

TEST(Chart, ALongRunKeepsThePageSmall) {
  std::vector<v1::Step> steps;
  add_steps(steps, "finetune", 100'000);
  EXPECT_LT(report_html(whole_job(), {}, steps).size(), 30'000);
}

TEST(ReportHtml, SetsEachLevelsErrorAgainstItsOperationsAndTime) {
  v1::Report report = whole_report();
  EXPECT_THAT(numbers_after(report_html(whole_job(), report, {}), "cx=\""), SizeIs(0));
  report.mutable_calibrate(0)->set_attention_flops(4321e9);
  report.mutable_calibrate(0)->set_attention_seconds(2.5);
  v1::CalibrationReport& sparser = *report.add_calibrate() = whole_report().calibrate(0);
  sparser.set_sparsity(0.97);
  sparser.set_attention_flops(1e9);
  sparser.set_attention_seconds(1);
  const std::string page = report_html(whole_job(), report, {});
  EXPECT_THAT(page, AllOf(HasSubstr("<td>4321</td>\n<td>2500</td>"), HasSubstr("95%: 0.15 at 2500<")));
  EXPECT_THAT(numbers_after(page, "cx=\""), SizeIs(4));
}

TEST(ReportHtml, AddsUpSlotHours) {
  v1::Report report;
  for (const double hours : {1.5, 2.0}) report.add_slot_seconds()->mutable_used()->set_working(3600 * hours);
  EXPECT_THAT(report_html(whole_job(), report, {}), HasSubstr("<td>In all</td>\n<td></td>\n<td>3.500</td>"));
}

}  // namespace
}  // namespace sla2
