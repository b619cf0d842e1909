#pragma once

#include <gtest/gtest.h>

#include <array>
#include <memory>

#include "kernels/backend.h"
#include "tests/kernels/definition.h"

namespace sla2::kernels::testing {

using SharedBackend = std::shared_ptr<const Backend>;

/// Each test program has its own list.
std::vector<SharedBackend> backends_under_test();

/// Tests that every back end must pass.
class EveryBackend : public ::testing::TestWithParam<SharedBackend> {
 protected:
  static const Backend& backend() { return *GetParam(); }

  static Routing route(const Problem& problem, int64_t keep);

  /// Forward and backward, with scratch memory full of NaN at each step.
  static Results run(const Problem& problem, const Routing& routing, Quantization quantization = Quantization::kNone);

  /// The forward pass alone.
  static at::Tensor output(const Problem& problem, const Routing& routing, Quantization quantization);
};

inline constexpr std::array kModes = {Quantization::kNone, Quantization::kInt8, Quantization::kFp8};

/// The most that the output may differ from the definition's, on Gaussian inputs in float32.
double output_tolerance(Quantization quantization);

/// A routing whose rows are all in use.
Routing whole_routing(const at::Tensor& blocks);

Inputs inputs_of(const Backend& backend, const Problem& problem, const Routing& routing);

/// Compares the output and each gradient.
void expect_close(const Results& actual, const Results& expected, double tolerance);
void expect_identical(const Results& actual, const Results& expected);

}  // namespace sla2::kernels::testing
