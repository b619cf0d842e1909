#pragma once

#include <cuda_bf16.h>
#include <cuda_fp16.h>
#include <cuda_fp8.h>

#include <cassert>

#include "kernels/cuda/device/instructions.h"

// instructions.h on a GPU. This is the only device code that the emulator does not run, so it holds no logic.

namespace sla2::kernels::cuda {

inline constexpr Word kAllLanes = 0xFFFF'FFFF;

template <class T>
SLA2_DEVICE T& in_shared(Shared address) {
  extern __shared__ __align__(128) char shared_memory[];
  return *reinterpret_cast<T*>(shared_memory + address);
}

/// The address as PTX's .shared instructions take it.
SLA2_DEVICE Word in_shared_window(Shared address) {
  return static_cast<Word>(__cvta_generic_to_shared(&in_shared<char>(0))) + address;
}

SLA2_DEVICE int thread_index() { return threadIdx.x; }
SLA2_DEVICE int thread_count() { return blockDim.x; }
SLA2_DEVICE int block_index() { return blockIdx.x; }
SLA2_DEVICE void barrier(Site) { __syncthreads(); }
SLA2_DEVICE void fail(const char* message) { __assert_fail(message, "sla2", 0, "attention"); }

SLA2_DEVICE Word load_word(const void* address) { return *static_cast<const Word*>(address); }

SLA2_DEVICE std::array<Word, 4> load_words(const void* address) {
  const uint4 x = *static_cast<const uint4*>(address);
  return {x.x, x.y, x.z, x.w};
}

SLA2_DEVICE Pair load_pair(const float* address) {
  const float2 x = *reinterpret_cast<const float2*>(address);
  return {x.x, x.y};
}

SLA2_DEVICE void store_word(void* address, Word word) { *static_cast<Word*>(address) = word; }

SLA2_DEVICE void store_words(void* address, std::array<Word, 4> words) {
  *static_cast<uint4*>(address) = {words[0], words[1], words[2], words[3]};
}

SLA2_DEVICE void store_pair(float* address, Pair pair) { *reinterpret_cast<float2*>(address) = {pair[0], pair[1]}; }
SLA2_DEVICE void note_read(const void*, int) {}
SLA2_DEVICE void note_write(const void*, int) {}

SLA2_DEVICE float load_shared(Shared address, Site) { return in_shared<float>(address); }

SLA2_DEVICE Pair load_shared_pair(Shared address, Site) {
  const float2 x = in_shared<float2>(address);
  return {x.x, x.y};
}

SLA2_DEVICE void store_shared(Shared address, float x, Site) { in_shared<float>(address) = x; }
SLA2_DEVICE void store_shared_pair(Shared address, Pair pair, Site) { in_shared<float2>(address) = {pair[0], pair[1]}; }

SLA2_DEVICE void copy_async(Shared to, const void* from, bool present, Site) {
  asm volatile("cp.async.cg.shared.global [%0], [%1], 16, %2;"
               :
               : "r"(in_shared_window(to)), "l"(__cvta_generic_to_global(from)), "r"(present ? 16 : 0)
               : "memory");
}

SLA2_DEVICE void wait_for_copies(Site) { asm volatile("cp.async.wait_all;" : : : "memory"); }

SLA2_DEVICE Word shuffle_xor(Word x, int mask, Site) { return __shfl_xor_sync(kAllLanes, x, mask); }
SLA2_DEVICE Word ballot(bool vote, Site) { return __ballot_sync(kAllLanes, vote); }

SLA2_DEVICE std::array<Word, 4> load_matrices(Shared row, Site) {
  std::array<Word, 4> x;
  asm volatile("ldmatrix.sync.aligned.m8n8.x4.shared.b16 {%0, %1, %2, %3}, [%4];"
               : "=r"(x[0]), "=r"(x[1]), "=r"(x[2]), "=r"(x[3])
               : "r"(in_shared_window(row))
               : "memory");
  return x;
}

SLA2_DEVICE std::array<Word, 4> load_matrices_transposed(Shared row, Site) {
  std::array<Word, 4> x;
  asm volatile("ldmatrix.sync.aligned.m8n8.x4.trans.shared.b16 {%0, %1, %2, %3}, [%4];"
               : "=r"(x[0]), "=r"(x[1]), "=r"(x[2]), "=r"(x[3])
               : "r"(in_shared_window(row))
               : "memory");
  return x;
}

#define SLA2_MMA(form, sum)                                                                                \
  asm volatile("mma.sync.aligned." form " {%0, %1, %2, %3}, {%4, %5, %6, %7}, {%8, %9}, {%0, %1, %2, %3};" \
               : sum(d[0]), sum(d[1]), sum(d[2]), sum(d[3])                                                \
               : "r"(a[0]), "r"(a[1]), "r"(a[2]), "r"(a[3]), "r"(b[0]), "r"(b[1]))

SLA2_DEVICE void mma_bfloat16(FragmentD<float>& d, FragmentA a, FragmentB b, Site) {
  SLA2_MMA("m16n8k16.row.col.f32.bf16.bf16.f32", "+f");
}

SLA2_DEVICE void mma_float16(FragmentD<float>& d, FragmentA a, FragmentB b, Site) {
  SLA2_MMA("m16n8k16.row.col.f32.f16.f16.f32", "+f");
}

SLA2_DEVICE void mma_int8(FragmentD<Word>& d, FragmentA a, FragmentB b, Site) {
  SLA2_MMA("m16n8k32.row.col.s32.s8.s8.s32", "+r");
}

#undef SLA2_MMA

#if __CUDA_ARCH__ >= 890

SLA2_DEVICE bool has_fp8() { return true; }

SLA2_DEVICE void mma_e4m3(std::array<Word, 2>& d, FragmentA a, FragmentB b, Site) {
  asm volatile("mma.sync.aligned.m16n8k32.row.col.f16.e4m3.e4m3.f16 {%0, %1}, {%2, %3, %4, %5}, {%6, %7}, {%0, %1};"
               : "+r"(d[0]), "+r"(d[1])
               : "r"(a[0]), "r"(a[1]), "r"(a[2]), "r"(a[3]), "r"(b[0]), "r"(b[1]));
}

#else

SLA2_DEVICE bool has_fp8() { return false; }
SLA2_DEVICE void mma_e4m3(std::array<Word, 2>&, FragmentA, FragmentB, Site) { __trap(); }

#endif

SLA2_DEVICE Word pack_bfloat16(float first, float second) {
  const __nv_bfloat162 pair = __floats2bfloat162_rn(first, second);
  return reinterpret_cast<const Word&>(pair);
}

SLA2_DEVICE Word pack_float16(float first, float second) {
  const __half2 pair = __floats2half2_rn(first, second);
  return reinterpret_cast<const Word&>(pair);
}

SLA2_DEVICE Pair unpack_float16(Word word) {
  const float2 x = __half22float2(reinterpret_cast<const __half2&>(word));
  return {x.x, x.y};
}

SLA2_DEVICE Word pack_e4m3(float first, float second) {
  return __nv_cvt_float2_to_fp8x2({first, second}, __NV_SATFINITE, __NV_E4M3);
}

SLA2_DEVICE float power_of_two(float x) {
  float y;
  asm("ex2.approx.ftz.f32 %0, %1;" : "=f"(y) : "f"(x));
  return y;
}

SLA2_DEVICE float rounded_product(float a, float b) { return __fmul_rn(a, b); }
SLA2_DEVICE int count_ones(Word word) { return __popc(word); }

}  // namespace sla2::kernels::cuda
