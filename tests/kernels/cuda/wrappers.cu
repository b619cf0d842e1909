// Each PTX wrapper in a kernel of its own, beside one with CuTe's wrapper of the same instruction. The emulator
// replaces the wrappers, so it cannot see a slip in one; test_library.py requires each pair to compile to the same
// code.

#include <cute/arch/copy_sm75.hpp>
#include <cute/arch/mma_sm80.hpp>
#include <cute/arch/mma_sm89.hpp>

#include "kernels/cuda/device/ptx.h"

using namespace sla2::kernels::cuda;

template <class Sums>
struct Operands {
  FragmentA a;
  FragmentB b;
  Sums d;
};

template <class Instruction, class T>
__device__ void cute_mma(FragmentD<T>& d, FragmentA a, FragmentB b) {
  Instruction::fma(d[0], d[1], d[2], d[3], a[0], a[1], a[2], a[3], b[0], b[1], d[0], d[1], d[2], d[3]);
}

template <class Instruction>
__device__ void cute_mma(std::array<Word, 2>& d, FragmentA a, FragmentB b) {
  Instruction::fma(d[0], d[1], a[0], a[1], a[2], a[3], b[0], b[1], d[0], d[1]);
}

#define SLA2_MMA_KERNEL(name, Sums, mma)                    \
  extern "C" __global__ void name(Operands<Sums>* memory) { \
    Operands<Sums> x = memory[threadIdx.x];                 \
    mma(x.d, x.a, x.b);                                     \
    memory[threadIdx.x].d = x.d;                            \
  }
#define SLA2_MMA_PAIR(mma, Sums, Instruction) \
  SLA2_MMA_KERNEL(our_##mma, Sums, mma) SLA2_MMA_KERNEL(cute_##mma, Sums, cute_mma<cute::Instruction>)

using Halves = std::array<Word, 2>;
SLA2_MMA_PAIR(mma_bfloat16, FragmentD<float>, SM80_16x8x16_F32BF16BF16F32_TN)
SLA2_MMA_PAIR(mma_float16, FragmentD<float>, SM80_16x8x16_F32F16F16F32_TN)
SLA2_MMA_PAIR(mma_int8, FragmentD<Word>, SM80_16x8x32_S32S8S8S32_TN)
SLA2_MMA_PAIR(mma_e4m3, Halves, SM89_16x8x32_F16E4M3E4M3F16_TN)

template <class Instruction>
__device__ std::array<Word, 4> cute_load(Shared row) {
  std::array<Word, 4> x;
  Instruction::copy(in_shared<cute::uint128_t>(row), x[0], x[1], x[2], x[3]);
  return x;
}

#define SLA2_LOAD_KERNEL(name, load) \
  extern "C" __global__ void name(std::array<Word, 4>* out) { *out = load(16 * threadIdx.x); }
#define SLA2_LOAD_PAIR(load, Instruction) \
  SLA2_LOAD_KERNEL(our_##load, load) SLA2_LOAD_KERNEL(cute_##load, cute_load<cute::Instruction>)

SLA2_LOAD_PAIR(load_matrices, SM75_U32x4_LDSM_N)
SLA2_LOAD_PAIR(load_matrices_transposed, SM75_U16x8_LDSM_T)
