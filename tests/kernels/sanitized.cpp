#include "kernels/cpu/backend.h"
#include "kernels/cpu/instruction_sets.h"
#include "tests/kernels/harness.h"

namespace sla2::kernels::testing {

/// This program links its own copy of the CPU kernels, built with sanitizers. It takes the place of the library's.
std::vector<Subject> subjects_under_test() {
  std::vector<Subject> all;
  for (const cpu::InstructionSet& set : cpu::instruction_sets()) {
    if (set.runs_here) add_subjects(cpu::make_backend(set.name, *set.kernels), all);
  }
  return all;
}

// A processor without AVX2 runs none of them.
GTEST_ALLOW_UNINSTANTIATED_PARAMETERIZED_TEST(EveryBackend);

}  // namespace sla2::kernels::testing
