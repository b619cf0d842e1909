#include "kernels/selection.h"

#include <ATen/ATen.h>
#include <ATen/Parallel.h>
#include <gmock/gmock.h>

#include <iostream>

#include "kernels/composed/backend.h"
#include "kernels/cpu/backend.h"
#include "kernels/start_up_check.h"
#include "tests/kernels/emulation/kernels.h"
#include "tests/kernels/harness.h"
#include "worker/engine/commands/selftest/operator_checks.h"

namespace sla2::kernels::testing {

/// Composed, and each tuned back end: natively where this machine can, and otherwise emulated.
std::vector<Subject> subjects_under_test() {
  std::vector<Subject> all = {{"composed", SharedBackend(SharedBackend(), &composed::backend())}};
  for (const auto& [name, kernels] : kEmulatedKernels) {
    const auto native = std::ranges::find_if(
        tuned_backends(), [&](const Candidate& candidate) { return candidate.backend->name() == name; });
    const bool runs_here = native != tuned_backends().end() && native->runs_here;
    const SharedBackend backend =
        runs_here ? native->backend : cpu::make_backend(std::string(name) + "_emulated", *kernels);
    add_subjects(backend, all);
    std::cout << name << (runs_here ? " runs natively\n" : " is emulated\n");
  }
  return all;
}

namespace {

using ::testing::ElementsAre;
using ::testing::HasSubstr;
using ::testing::ThrowsMessage;

/// An emulated back end, with the int8 mode computed wrongly if `faulty`.
Candidate candidate(const char* name, bool runs_here, bool faulty) {
  static const cpu::Kernels kFaulty = [] {
    cpu::Kernels kernels = kEmulatedAvx2;
    kernels.heads_of_64.forward = [](cpu::Team& team, const cpu::Head& head, Quantization mode, const float* logits,
                                     const cpu::Destination& out, float* values) {
      kEmulatedAvx2.heads_of_64.forward(team, head, mode, logits, out, values);
      if (mode == Quantization::kInt8) std::fill_n(values, 64, 0.0F);
    };
    return kernels;
  }();
  return {cpu::make_backend(name, faulty ? kFaulty : kEmulatedAvx2), runs_here};
}

TEST(Selection, PassesOverAFaultyBackEndAndSaysSo) {
  Warnings warnings;
  const std::vector candidates = {candidate("absent", false, false), candidate("faulty", true, true),
                                  candidate("sound", true, false)};
  EXPECT_EQ(choose_backend(candidates, "").name(), "sound");
  EXPECT_THAT(warnings.messages, ElementsAre(HasSubstr("faulty kernel failed its start-up check")));
  EXPECT_THAT(warnings.messages, ElementsAre(HasSubstr("with heads of 64 in Float, the int8 sparse branch differs")));
}

TEST(Selection, GivesComposedToOtherProcessors) {
  EXPECT_EQ(choose_backend({candidate("absent", false, false)}, "").name(), "composed");
}

TEST(Selection, NeverReplacesTheBackEndThatWasAskedFor) {
  const std::vector candidates = {candidate("absent", false, false), candidate("faulty", true, true)};
  const auto expect_error = [&](const char* wanted, const char* message) {
    EXPECT_THAT([&] { choose_backend(candidates, wanted); }, ThrowsMessage<std::invalid_argument>(HasSubstr(message)));
  };
  EXPECT_EQ(choose_backend(candidates, "composed").name(), "composed");
  expect_error("avx3", "SLA2_KERNEL is 'avx3', which is no back end. This machine can run faulty, composed");
  expect_error("absent", "whose instructions this processor lacks");
  expect_error("faulty", "failed its start-up check");
}

TEST(Selection, HasAnEmulationOfEveryTunedBackEndThatPassesTheCheck) {
  for (const Candidate& tuned : tuned_backends()) {
    EXPECT_THAT(kEmulatedKernels, ::testing::Contains(::testing::Key(tuned.backend->name())));
  }
  for (const auto& [name, kernels] : kEmulatedKernels) {
    EXPECT_EQ(find_mismatch(*cpu::make_backend(name, *kernels), at::kCPU), std::nullopt) << name;
  }
}

TEST(Selection, HasEmulationsThatAgreeWithThisProcessor) {
  const Problem problem = random_problem(200, 64, at::kBFloat16);
  const Routing routing = whole_routing(defined_routing(problem, 2));
  for (const auto& [name, kernels] : kEmulatedKernels) {
    for (const Candidate& tuned : tuned_backends()) {
      if (tuned.backend->name() != name || !tuned.runs_here) continue;
      SCOPED_TRACE(name);
      // They add in other orders, so a few results round the other way.
      expect_close(results_of(*cpu::make_backend(name, *kernels), problem, routing, Quantization::kInt8),
                   results_of(*tuned.backend, problem, routing, Quantization::kInt8), 1e-3);
    }
  }
}

TEST(Selection, HasProductsInBFloat16ThatPassTheSelftest) {
  for (const cpu::Kernels* kernels : {&kEmulatedAvx512Bf16, &kEmulatedAmx}) {
    const auto checks = selftest::check_backend(*cpu::make_backend("emulated", *kernels), at::kCPU, 2100);
    EXPECT_EQ(checks.size(), 5);
    for (const auto& [name, passed, detail] : checks) EXPECT_TRUE(passed) << name << ": " << detail;
  }
}

/// Too long for the CUDA emulator, which shares EveryBackend's tests.
TEST(ProcessorBackends, MixInSeveralBlocksOfCentroidsWithTheSameBitsOnAnyThreads) {
  const int threads = at::get_num_threads();
  for (const Subject& subject : subjects_under_test()) {
    if (subject.backend.get() == &composed::backend()) continue;
    SCOPED_TRACE(subject.name);
    const Problem problem = random_problem(kKeyBlock * (kKeyBlock + 2) + 9, 64, subject.type);
    const Routing routing = whole_routing(defined_routing(problem, 1));
    at::set_num_threads(1);
    const Results alone = results_with_centroids(*subject.backend, problem, routing);
    at::set_num_threads(3);
    expect_identical(results_with_centroids(*subject.backend, problem, routing), alone);
    expect_close(alone, results_with_centroids(composed::backend(), problem, routing), 2 * tolerance(subject.type));
  }
  at::set_num_threads(threads);
}

TEST(Selection, KeepsFloat32ProductsForOtherInputsThanBFloat16) {
  for (const Candidate& tuned : tuned_backends()) {
    const std::string name = tuned.backend->name();
    EXPECT_EQ(tuned.backend->product_type(at::kFloat), at::kFloat) << name;
    EXPECT_EQ(tuned.backend->product_type(at::kHalf), at::kFloat) << name;
    EXPECT_EQ(tuned.backend->product_type(at::kBFloat16) == at::kBFloat16, name == "amx" || name == "avx512_bf16")
        << name;
  }
}

}  // namespace
}  // namespace sla2::kernels::testing
