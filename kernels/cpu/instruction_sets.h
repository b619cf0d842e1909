#pragma once

#include <vector>

#include "kernels/cpu/steps.h"

namespace sla2::kernels::cpu {

struct InstructionSet {
  const char* name;  ///< as in SLA2_KERNEL
  const Kernels* kernels;
  bool runs_here;
  bool is_withheld = false;  ///< the processor has it, and the system refuses it to this process
};

/// Those that this build has kernels for, fastest first. Only x86-64 has any.
std::vector<InstructionSet> instruction_sets();

/// Whether the processor has AVX-512 VNNI, which some have without the rest of the set of that name.
bool has_vnni();

}  // namespace sla2::kernels::cpu
