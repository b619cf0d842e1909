#pragma once

#include <array>
#include <cstdint>
#include <cstring>
#include <type_traits>

#include "kernels/cuda/launch.h"

// All that the kernels use of a GPU beyond plain C++. ptx.h defines it for nvcc, and the tests' emulator for the host.
//
// The 32 lanes of a warp form 8 quads of 4. For lane 4 g + t, the fragments of a product D += A B hold:
//   A, 16 rows of 8 words   [0]: row g, word t   [1]: row g + 8, word t   [2], [3]: the same, with word t + 4
//   B, 8 columns of 8 words [0]: column g, word t   [1]: column g, word t + 4
//   D, 16 by 8              [0], [1]: row g, columns 2 t and 2 t + 1   [2], [3]: the same of row g + 8
// A word has 4 bytes, and its lowest element comes first.

#ifdef __CUDACC__
#define SLA2_DEVICE __device__ __forceinline__
#define SLA2_INSTRUCTION SLA2_DEVICE
#define SLA2_UNROLL _Pragma("unroll")
#define SLA2_DO_NOT_UNROLL _Pragma("unroll 1")
#else
#include <source_location>
#define SLA2_DEVICE inline
#define SLA2_INSTRUCTION
#define SLA2_UNROLL
#define SLA2_DO_NOT_UNROLL
#endif

namespace sla2::kernels::cuda {

/// Where an instruction is used. The emulator names it in its complaints, and the tests break one site at a time.
#ifdef __CUDACC__
struct Site {
  static SLA2_DEVICE Site current() { return {}; }
};
#else
using Site = std::source_location;
#endif

using Word = uint32_t;
using FragmentA = std::array<Word, 4>;
using FragmentB = std::array<Word, 2>;
template <class T>
using FragmentD = std::array<T, 4>;
using Pair = std::array<float, 2>;

/// An offset in bytes into the thread block's shared memory.
using Shared = int;

SLA2_INSTRUCTION int thread_index();
SLA2_INSTRUCTION int thread_count();
SLA2_INSTRUCTION int block_index();

/// Waits for all threads of the block, and makes what they wrote to shared memory visible.
SLA2_INSTRUCTION void barrier(Site site = Site::current());

/// Stops the kernel, and all later work on the GPU, with that message.
SLA2_INSTRUCTION void fail(const char* message);

// Global memory. An address is aligned to the size of what is moved.

SLA2_INSTRUCTION Word load_word(const void* address);
SLA2_INSTRUCTION std::array<Word, 4> load_words(const void* address);
SLA2_INSTRUCTION Pair load_pair(const float* address);
SLA2_INSTRUCTION void store_word(void* address, Word word);
SLA2_INSTRUCTION void store_words(void* address, std::array<Word, 4> words);
SLA2_INSTRUCTION void store_pair(float* address, Pair pair);

/// These do nothing on a GPU. They let the emulator count what load_number and store_number move.
SLA2_INSTRUCTION void note_read(const void* address, int bytes);
SLA2_INSTRUCTION void note_write(const void* address, int bytes);

template <class T>
SLA2_DEVICE T load_number(const T* address) {
  note_read(address, sizeof(T));
  return *address;
}

template <class T>
SLA2_DEVICE void store_number(T* address, std::type_identity_t<T> x) {
  note_write(address, sizeof(T));
  *address = x;
}

// Shared memory, aligned likewise.

SLA2_INSTRUCTION float load_shared(Shared address, Site site = Site::current());
SLA2_INSTRUCTION Pair load_shared_pair(Shared address, Site site = Site::current());
SLA2_INSTRUCTION void store_shared(Shared address, float x, Site site = Site::current());
SLA2_INSTRUCTION void store_shared_pair(Shared address, Pair pair, Site site = Site::current());

/// Starts a copy of 16 bytes. Unless the source is `present` it is not read, and zeros are written.
SLA2_INSTRUCTION void copy_async(Shared to, const void* from, bool present, Site site = Site::current());

/// Waits for this thread's copies. Other threads see them after a barrier.
SLA2_INSTRUCTION void wait_for_copies(Site site = Site::current());

// All lanes of a warp reach each of the following together.

/// The `x` of the lane whose number differs from this one's in the bits of `mask`.
SLA2_INSTRUCTION Word shuffle_xor(Word x, int mask, Site site = Site::current());

/// Bit i is lane i's vote.
SLA2_INSTRUCTION Word ballot(bool vote, Site site = Site::current());

/// Loads four matrices of 8 rows of 16 bytes. Lane 8 m + r names row r of matrix m; lane 4 g + t gets word t of row g.
SLA2_INSTRUCTION std::array<Word, 4> load_matrices(Shared row, Site site = Site::current());

/// The same, but lane 4 g + t gets the 16-bit element g of rows 2 t and 2 t + 1.
SLA2_INSTRUCTION std::array<Word, 4> load_matrices_transposed(Shared row, Site site = Site::current());

SLA2_INSTRUCTION void mma_bfloat16(FragmentD<float>& d, FragmentA a, FragmentB b, Site site = Site::current());
SLA2_INSTRUCTION void mma_float16(FragmentD<float>& d, FragmentA a, FragmentB b, Site site = Site::current());
/// Signed bytes, into 32-bit integers.
SLA2_INSTRUCTION void mma_int8(FragmentD<Word>& d, FragmentA a, FragmentB b, Site site = Site::current());
/// Into pairs of float16. It needs has_fp8().
SLA2_INSTRUCTION void mma_e4m3(std::array<Word, 2>& d, FragmentA a, FragmentB b, Site site = Site::current());

// Arithmetic. Conversions round to the nearest, and ties to even.

/// True from sm_89 on.
SLA2_INSTRUCTION bool has_fp8();

SLA2_INSTRUCTION Word pack_bfloat16(float first, float second);
SLA2_INSTRUCTION Word pack_float16(float first, float second);
SLA2_INSTRUCTION Pair unpack_float16(Word word);
/// Into the lower two bytes. It needs has_fp8().
SLA2_INSTRUCTION Word pack_e4m3(float first, float second);

/// To about 22 bits, with zero for results that would be subnormal.
SLA2_INSTRUCTION float power_of_two(float x);

/// A product that is never fused with a later sum.
SLA2_INSTRUCTION float rounded_product(float a, float b);

SLA2_INSTRUCTION int count_ones(Word word);

SLA2_DEVICE Word to_bits(float x) {
  Word bits = 0;
  memcpy(&bits, &x, sizeof x);
  return bits;
}

SLA2_DEVICE float from_bits(Word bits) {
  float x = 0;
  memcpy(&x, &bits, sizeof x);
  return x;
}

}  // namespace sla2::kernels::cuda
