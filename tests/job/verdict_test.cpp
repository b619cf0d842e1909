#include "job/report/verdict.h"

#include <gmock/gmock.h>

#include "job/report/report_html.h"
#include "job/spec/job_file.h"

namespace sla2 {
namespace {

using ::testing::ElementsAre;
using ::testing::HasSubstr;
using ::testing::IsEmpty;

v1::SampleReport like_the_base() {
  v1::SampleReport sample;
  for (v1::Video* video : {sample.mutable_base(), sample.mutable_tuned()}) {
    video->mutable_motion()->set_speed(4);
    video->mutable_motion()->set_down(-4);
    video->mutable_motion()->set_flicker(0.02);
  }
  sample.mutable_base()->set_seconds(6);
  sample.mutable_tuned()->set_seconds(2);
  sample.set_ssim(0.9);
  sample.set_motion_agreement(0.98);
  return sample;
}

std::vector<std::string> differences_after(const std::function<void(v1::SampleReport&, v1::Motion& tuned)>& change) {
  v1::SampleReport sample = like_the_base();
  change(sample, *sample.mutable_tuned()->mutable_motion());
  return differences_of(sample);
}

TEST(Verdict, NamesEachWayInWhichAVideoDiffers) {
  EXPECT_THAT(differences_of(like_the_base()), IsEmpty());
  EXPECT_THAT(differences_after([](auto& pair, auto&) { pair.set_motion_agreement(0); }),
              ElementsAre("moves differently"));
  EXPECT_THAT(differences_after([](auto&, auto& tuned) { tuned.set_speed(2); }), ElementsAre("moves less"));
  EXPECT_THAT(differences_after([](auto&, auto& tuned) { tuned.set_speed(8); }), ElementsAre("moves more"));
  EXPECT_THAT(differences_after([](auto&, auto& tuned) { tuned.set_flicker(0.04); }), ElementsAre("flickers"));
  EXPECT_THAT(differences_after([](auto& pair, auto&) { pair.set_ssim(0.3); }), ElementsAre("looks different"));
}

TEST(Verdict, HoldsUpToAnEighthOfDifferingVideos) {
  v1::Report report;
  for (int index = 0; index < 8; ++index) *report.add_samples() = like_the_base();
  report.mutable_samples(0)->set_motion_agreement(-0.02);
  EXPECT_TRUE(judge(report)->holds());
  EXPECT_NEAR(judge(report)->motion_agreement(), 0.855, 1e-12);
  report.mutable_samples(1)->set_motion_agreement(0);
  EXPECT_FALSE(judge(report)->holds());
  EXPECT_THAT(judge(report)->findings(), ElementsAre("The motion differs from the base's in 2 of 8."));

  *report.mutable_verdict() = *judge(report);
  const std::string page = report_html(
      job_from_json("{name: a, output: /o, model: {base: a/b}, data: {path: /c}, finetune: {}}"), report, {});
  EXPECT_EQ(page.find("<h2>"), page.find("<h2>Verdict"));
  for (const char* text : {"Quality is not kept", "objective: distill", "3.0 times as fast", "moves up at 4.0"}) {
    EXPECT_THAT(page, HasSubstr(text));
  }
}

// The pairs of two conversions at 87.5%, of which the example's grader passes 3 and 8.
TEST(Verdict, FlagsLostMotionButNotAnotherPlacing) {
  const auto holds = [](const std::vector<std::pair<double, double>>& pairs) {
    v1::Report report;
    for (const auto& [agreement, ssim] : pairs) {
      v1::SampleReport& sample = *report.add_samples() = like_the_base();
      sample.set_motion_agreement(agreement);
      sample.set_ssim(ssim);
    }
    return judge(report)->holds();
  };
  EXPECT_FALSE(holds({{.99, .78}, {.75, .64}, {.66, .46}, {.95, .52}, {.94, .63}, {.96, .67}, {.96, .52}, {.98, .65}}));
  EXPECT_TRUE(holds({{.97, .77}, {.96, .84}, {.99, .85}, {.98, .58}, {.95, .69}, {1, .80}, {.95, .73}, {.98, .63}}));
}

TEST(Verdict, IsNotGivenOnSamplesWithoutMotionFigures) {
  v1::Report report;
  report.add_samples()->set_ssim(1);
  EXPECT_FALSE(judge(report));
}

}  // namespace
}  // namespace sla2
