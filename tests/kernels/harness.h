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
  /// Of the inputs, in the tests that do not choose one. A back end has a subject for each type of its products.
  at::ScalarType type = at::kFloat;
  /// Whether it rounds every factor to that type, as a plain version does, and may have twice that version's error.
  bool rounds_every_factor = false;
};

inline void PrintTo(const Subject& subject, std::ostream* out) { *out << subject.name; }

/// Adds a processor back end in float32, and in bfloat16 if it multiplies in that.
void add_subjects(const SharedBackend& backend, std::vector<Subject>& subjects);

/// Each test program has its own list.
std::vector<Subject> subjects_under_test();

/// Tests that every back end must pass.
class EveryBackend : public ::testing::TestWithParam<Subject> {
 protected:
  static const Backend& backend() { return *GetParam().backend; }
  static at::ScalarType type() { return GetParam().type; }

  /// `wanted`, unless the subject is of 16 bits: then its own type.
  static at::ScalarType type_or(at::ScalarType wanted) { return type() == at::kFloat ? wanted : type(); }

  static Problem gaussian(int64_t tokens, int64_t dim, int64_t batch = 1, int64_t heads = 1) {
    return random_problem(tokens, dim, type(), batch, heads);
  }

  static Routing route(const Problem& problem, int64_t keep);

  /// Forward and backward, with scratch memory full of NaN at each step.
  static Results run(const Problem& problem, const Routing& routing, Quantization quantization = Quantization::kNone);

  /// What a result may be off by, where a plain version in the subject's type is off by `of_plain`.
  static double allowed_error(double of_plain);

  /// Holds both passes, and the output in each quantized mode, to the definition.
  static void expect_as_defined(const Problem& problem, const Routing& routing);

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

/// Both passes with the centroid tail, for one or two heads. The last result is the gradient of each query's logit.
Results results_with_centroids(const Backend& backend, const Problem& problem, const Routing& routing);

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
