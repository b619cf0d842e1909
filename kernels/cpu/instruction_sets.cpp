#include "kernels/cpu/instruction_sets.h"

#include <utility>

#ifdef __x86_64__
#include <sys/syscall.h>
#include <unistd.h>
#endif

namespace sla2::kernels::cpu {

#ifdef __x86_64__
/// Linux keeps the matrix units from a process until it asks. Before 5.16 it has no answer.
static bool may_use_matrix_units() {
  constexpr int kRequestPermission = 0x1023;
  constexpr int kMatrixData = 18;
  return syscall(SYS_arch_prctl, kRequestPermission, kMatrixData) == 0;
}
#endif

bool has_vnni() {
#ifdef __x86_64__
  return __builtin_cpu_supports("avx512vnni");
#else
  return false;
#endif
}

std::vector<InstructionSet> instruction_sets() {
#ifdef __x86_64__
  // These match the compiler flags in kernels/CMakeLists.txt. Every processor with AVX2 and FMA has F16C.
  const bool avx2 = __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma");
  const bool avx512 = avx2 && __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512bw") &&
                      __builtin_cpu_supports("avx512dq") && __builtin_cpu_supports("avx512vl");
  const bool vnni = avx512 && has_vnni() && __builtin_cpu_supports("avx512bf16");
  const bool has_amx = vnni && __builtin_cpu_supports("amx-int8") && __builtin_cpu_supports("amx-bf16");
  const bool amx = has_amx && may_use_matrix_units();
  std::vector<InstructionSet> sets = {{"amx", &kAmxKernels, amx, has_amx && !amx},
                                      {"avx512_bf16", &kAvx512Bf16Kernels, vnni},
                                      {"avx512_vnni", &kAvx512VnniKernels, vnni},
                                      {"avx512", &kAvx512Kernels, avx512},
                                      {"avx2", &kAvx2Kernels, avx2}};
  // Intel's vector units are no faster in bfloat16 than in float32. AMD's are twice as fast.
  if (!__builtin_cpu_is("amd")) std::swap(sets[1], sets[2]);
  return sets;
#else
  return {};
#endif
}

}  // namespace sla2::kernels::cpu
