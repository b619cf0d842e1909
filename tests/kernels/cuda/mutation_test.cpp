// Breaks each barrier, wait and fragment layout of each kernel in turn, and requires that to be noticed.

#include <ATen/ATen.h>
#include <gmock/gmock.h>

#include <iostream>

#include "kernels/composed/backend.h"
#include "tests/kernels/cuda/emulated_backend.h"

namespace sla2::kernels::testing {
namespace {

using cuda::emulator::Fault;
using cuda::emulator::Use;

/// Runs some kernels, and says whether their results fail the checks of the other tests. Throws Fault as they do.
using Trial = std::function<bool(const Backend&)>;

bool differs(const at::Tensor& actual, const at::Tensor& expected, double allowed = tolerance(at::kBFloat16)) {
  return relative_error(actual, expected) > allowed;
}

/// Between them they run every kernel that has something to break. The short ones come first.
std::vector<Trial> trials() {
  // Three kept blocks fill one stage twice, and the offset gives the correction for unsmoothed keys something to do.
  const Problem p = random_problem(210, 64, at::kBFloat16);
  p.k.add_(20);
  const Routing routing = whole_routing(at::tensor({0, 1, 3, 1, 2, 3}, at::kInt).view({1, 1, 2, 3}));
  const Backend& peer = composed::backend();
  const Inputs inputs = inputs_of(peer, p, routing);
  std::vector<Trial> all;
  for (const Quantization mode : kModes) {
    const MixedOutput expected = peer.forward(inputs, p.alpha_logit, mode, /*keep_sparse=*/true);
    all.emplace_back([=](const Backend& backend) {
      return differs(backend.forward(inputs, p.alpha_logit, mode, /*keep_sparse=*/false).out, expected.out);
    });
    if (mode != Quantization::kInt8) continue;
    all.emplace_back(
        [=](const Backend& backend) { return differs(backend.sparse(inputs, mode).values, expected.sparse, 1e-3); });
    all.emplace_back([=](const Backend& backend) {
      return differs(backend.mix(inputs, expected.sparse, p.alpha_logit), expected.out);
    });
  }

  const Results defined = defined_results(p, routing);
  const at::Tensor sparse = peer.sparse(inputs, Quantization::kNone).values;
  all.emplace_back([=](const Backend& backend) {
    const Gradients d = backend.backward(inputs, sparse, p.alpha_logit, p.grad);
    return differs(d.q, defined.d_q) || differs(d.k, defined.d_k) || differs(d.v, defined.d_v);
  });

  const Problem few = random_problem(70, 64, at::kFloat);
  const BiasedInputs biased{p.q.narrow(2, 0, 100), few.k, few.v, few.q.narrow(3, 0, 1).mT()};
  const SparseOutput grad{p.grad.narrow(2, 0, 100).to(at::kFloat), at::ones({1, 1, 100})};
  const at::Tensor values = peer.biased(biased).values;
  all.emplace_back([=](const Backend& backend) { return differs(backend.biased(biased).values, values); });
  BiasedInputs wide = biased;
  wide.q = biased.q.to(at::kFloat);
  all.emplace_back([=, expected = peer.biased_backward(wide, grad)](const Backend& backend) {
    const Gradients d = backend.biased_backward(biased, grad);
    return differs(d.q, expected.q) || differs(d.k, expected.k) || differs(d.v, expected.v);
  });
  return all;
}

/// Calls check(use, trial) once for each use of that kind, with a trial that reaches it.
template <class Check>
void for_each_use(Use::Kind kind, const Check& check) {
  std::set<Use> done;
  for (const Trial& goes_wrong : trials()) {
    std::set<Use> uses;
    ASSERT_FALSE(goes_wrong(*emulated_backend({.seen = &uses})));
    for (const Use& use : uses) {
      if (use.kind != kind || !done.insert(use).second) continue;
      SCOPED_TRACE(use.kernel + " at " + use.site);
      check(use, goes_wrong);
    }
  }
  std::cout << done.size() << " mutations\n";
  EXPECT_GE(done.size(), 11);
}

/// The emulator must name the race. Told not to look for races, it must still give wrong results, from its order of
/// warps and its poison alone. That takes a few runs where only some orders go wrong.
void expect_caught_twice(const Use& use, const Trial& goes_wrong) {
  EXPECT_THAT([&] { goes_wrong(*emulated_backend({.broken = use})); },
              ::testing::ThrowsMessage<Fault>(::testing::StartsWith(use.kernel)));
  const SharedBackend unwatched = emulated_backend({.detect_races = false, .broken = use});
  bool wrong = false;
  for (int run = 0; run < 8 && !wrong; ++run) wrong = goes_wrong(*unwatched);
  EXPECT_TRUE(wrong);
}

TEST(Mutations, EveryBarrierIsNeeded) { for_each_use(Use::Kind::kBarrier, expect_caught_twice); }

TEST(Mutations, EveryWaitForCopiesIsNeeded) { for_each_use(Use::Kind::kWait, expect_caught_twice); }

TEST(Mutations, SwappingTwoLanesOfAnyFragmentSpoilsTheResults) {
  for_each_use(Use::Kind::kFragments, [](const Use& use, const Trial& goes_wrong) {
    EXPECT_TRUE(goes_wrong(*emulated_backend({.broken = use})));
  });
}

}  // namespace
}  // namespace sla2::kernels::testing
