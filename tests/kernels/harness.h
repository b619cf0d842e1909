#pragma once

#include <gtest/gtest.h>

#include <array>
#include <memory>

#include "kernels/backend.h"
#include "kernels/reference/definition.h"

namespace sla2::kernels::testing {

using namespace reference;

using SharedBackend = std::shared_ptr<const Backend>;

struct Subject {
  std::string name;
  SharedBackend backend;
  /// Of the inputs, in the tests that do not choose one. It is float32 if the back end takes that.
  at::ScalarType type = at::kFloat;
};

inline void PrintTo(const Subject& subject, std::ostream* out) { *out << subject.name; }

/// Each test program has its own list.
std::vector<Subject> subjects_under_test();

/// Tests that every back end must pass.
class EveryBackend : public ::testing::TestWithParam<Subject> {
 protected:
  static const Backend& backend() { return *GetParam().backend; }
  static at::ScalarType type() { return GetParam().type; }

  /// `wanted`, unless the back end takes only 16 bits: then the subject's own type.
  static at::ScalarType type_or(at::ScalarType wanted) { return type() == at::kFloat ? wanted : type(); }

  static Problem gaussian(int64_t tokens, int64_t dim, int64_t batch = 1, int64_t heads = 1) {
    return random_problem(tokens, dim, type(), batch, heads);
  }

  static Routing route(const Problem& problem, int64_t keep);

  /// Forward and backward, with scratch memory full of NaN at each step.
  static Results run(const Problem& problem, const Routing& routing, Quantization quantization = Quantization::kNone);

  /// The forward pass alone.
  static at::Tensor output(const Problem& problem, const Routing& routing, Quantization quantization);
};

inline constexpr std::array kModes = {Quantization::kNone, Quantization::kInt8, Quantization::kFp8};

/// Fills the processor back ends' scratch memory with NaN.
void poison_scratch_memory();

Inputs inputs_of(const Backend& backend, const Problem& problem, const Routing& routing);

/// Both passes.
Results results_of(const Backend& backend, const Problem& problem, const Routing& routing,
                   Quantization quantization = Quantization::kNone);

/// Compares the output and each gradient, within the tolerance of their type or the one given.
void expect_close(const Results& actual, const Results& expected, std::optional<double> allowed = std::nullopt);
void expect_identical(const Results& actual, const Results& expected);

/// Collects this thread's warnings while it lives.
struct Warnings : c10::WarningHandler {
  void process(const c10::Warning& warning) override { messages.push_back(warning.msg()); }

  std::vector<std::string> messages;
  c10::WarningUtils::WarningHandlerGuard guard{this};
};

}  // namespace sla2::kernels::testing
