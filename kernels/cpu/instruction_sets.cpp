#include "kernels/cpu/instruction_sets.h"

namespace sla2::kernels::cpu {

std::vector<InstructionSet> instruction_sets() {
#ifdef __x86_64__
  // These match the compiler flags in kernels/CMakeLists.txt. Every processor with AVX2 and FMA has F16C.
  const bool avx2 = __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma");
  const bool avx512 = avx2 && __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512bw") &&
                      __builtin_cpu_supports("avx512dq") && __builtin_cpu_supports("avx512vl");
  const bool vnni = avx512 && __builtin_cpu_supports("avx512vnni") && __builtin_cpu_supports("avx512bf16");
  return {
      {"avx512_vnni", &kAvx512VnniKernels, vnni}, {"avx512", &kAvx512Kernels, avx512}, {"avx2", &kAvx2Kernels, avx2}};
#else
  return {};
#endif
}

}  // namespace sla2::kernels::cpu
