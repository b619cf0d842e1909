#pragma once

#include <array>
#include <cstdint>

#include "kernels/blocks.h"
#include "kernels/quantization.h"

// What the ATen side of the CUDA back end asks of the kernels. An array that is not a Source is contiguous, and its
// "heads" are those of the launch, batch after batch. Every grid has one dimension.

namespace sla2::kernels::cuda {

using Index = int64_t;

inline constexpr int kLanes = 32;
/// The tokens that one warp works on.
inline constexpr int kStripRows = 16;
inline constexpr int kQueryRows = kQueryBlock;
inline constexpr int kKeyRows = kKeyBlock;

enum class Element { kBFloat16, kFloat16 };

struct Shape {
  int heads;
  int tokens;
  int query_blocks;
  int key_blocks;
  Element element;
};

/// [batch, heads, tokens, dim] in 16 bits. Channels are adjacent, and each token is aligned to 16 bytes.
struct Source {
  const uint16_t* data;
  Index sample_stride, head_stride, token_stride;
  int heads_per_sample;
  int first_head;  ///< of the launch
};

struct Lists {
  const int32_t* entries;  ///< [heads, lists, width]
  const int32_t* counts;   ///< [heads, lists]
  Index width;
};

struct Problem {
  Shape shape;
  Source q, k, v;
  const float* key_mean;  ///< [heads, dim]
  Lists kept;             ///< by each query block
};

enum class Pooling {
  kSum,
  kSumFromFirst,  ///< of the differences from the first token, which keeps a large common offset out of the sum
  kMagnitude,     ///< the largest, or NaN if there is one
};

/// A warp for each block of tokens.
struct PoolArguments {
  Shape shape;
  Source x;
  int block_size;
  Pooling pooling;
  float* pooled;  ///< [heads, blocks, dim]
};

/// A warp for each query block.
struct SelectArguments {
  Shape shape;
  const float* scores;  ///< [heads, query blocks, key blocks]
  int keep;
  int32_t* kept;  ///< [heads, query blocks, keep]
};

/// A thread for each query block.
struct MarkArguments {
  Shape shape;
  Lists kept;
  uint8_t* marks;  ///< [heads, query blocks, key blocks], zero before the launch
};

/// A warp for each key block.
struct KeeperArguments {
  Shape shape;
  const uint8_t* marks;
  int32_t* keepers;  ///< [heads, key blocks, query blocks]
  int32_t* counts;   ///< [heads, key blocks]
};

/// The bytes of a quantized key block: the codes of K and of V, and a step for each key.
constexpr int quantized_block_bytes(int dim) { return kKeyRows * (2 * dim + 4); }

/// A thread block for each key block.
struct QuantizeArguments {
  Problem problem;
  Quantization quantization;
  const float* value_scales;  ///< [heads, dim]: what turns a value into its code
  uint8_t* quantized;         ///< [heads, key blocks, quantized_block_bytes]
};

/// A warp for each strip of each query block.
struct ForwardArguments {
  Problem problem;
  const uint8_t* quantized;  ///< null without quantization
  const float* value_steps;  ///< [heads, dim]; likewise
  float* values;             ///< [heads, tokens, dim]
  float* log_sum_exp;        ///< [heads, tokens]
};

/// The floats of a state of the linear branch: dim rows of h, and then z.
constexpr int state_floats(int dim) { return (dim + 1) * dim; }

/// A thread block for each block of tokens. With f = gain * phi(x - centre), h sums f^T y and z sums f * z_factor.
struct StateArguments {
  Shape shape;
  Source x, y;
  int block_size;
  const float* centre;     ///< [heads, dim], or null for zeros
  const float* gains;      ///< [heads, blocks, block_size], or null for ones
  const float* z_factors;  ///< likewise
  float* states;           ///< [heads, blocks, state_floats]
};

/// A thread block, of any number of warps, for each kLanes floats of a head's state.
struct SumArguments {
  int floats;
  int state_count;
  int list_count;
  const float* states;  ///< [heads, state_count, floats]
  Lists lists;
  const uint8_t* marks;  ///< whether a list names a state
  Index marks_per_list, marks_per_state;
  float* sums;  ///< [heads, list_count, floats]: of the states that the list does not name
};

/// What the mix reads, forward and backward.
struct MixInputs {
  Problem problem;
  const float* states;       ///< [heads, query blocks, state_floats]: H and Z
  const float* sparse;       ///< [heads, tokens, dim]
  const float* alpha_logit;  ///< [heads, query blocks]
};

/// A thread block for each query block.
struct MixArguments {
  MixInputs inputs;
  uint16_t* out;  ///< [heads, tokens, dim]
};

/// A thread block for each query block. The three arrays of floats are [heads, query blocks, kQueryRows].
struct QueryMixArguments {
  MixInputs inputs;
  Source grad;
  uint16_t* d_q;  ///< overwritten
  float* sparse_shares;
  float* gains;          ///< for StateArguments, to give dH and dZ
  float* z_factors;      ///< likewise
  float* d_alpha_logit;  ///< [heads, query blocks, strips], still to be summed over the strips
};

/// A thread block for each key block.
struct KeyMixArguments {
  Problem problem;
  const float* d_states;  ///< [heads, key blocks, state_floats]
  uint16_t *d_k, *d_v;    ///< overwritten
};

/// The floats that the backward pass of the queries leaves for each of them, for that of the keys.
inline constexpr int kSoftmaxTerms = 3;

/// A thread block for each query block.
struct QueryBackwardArguments {
  Problem problem;
  Source grad;
  const float* sparse_shares;
  const float* d_log_sum_exp;  ///< [heads, query blocks, kQueryRows], or null for zeros
  float* softmax_terms;        ///< [heads, query blocks, kSoftmaxTerms * kQueryRows]
  uint16_t* d_q;               ///< added to
};

/// A thread block for each key block.
struct KeyBackwardArguments {
  Problem problem;
  Source grad;
  Lists keepers;
  const int64_t* order;  ///< the key blocks of all heads, in the order in which to start them
  const float* softmax_terms;
  const float* d_k_mean;  ///< [heads, dim], to subtract
  uint16_t *d_k, *d_v;    ///< added to
};

struct KernelCode {
  void (*entry)();  ///< a __global__ function, or the emulator's stand-in
  int threads;      ///< the most in a thread block
  int shared_bytes;
  int argument_bytes;
};

template <class Arguments>
struct Kernel : KernelCode {};

/// The arrays are indexed by Element.
struct HeadKernels {
  Kernel<PoolArguments> pool;
  Kernel<QuantizeArguments> quantize;
  std::array<Kernel<ForwardArguments>, 2> forward;
  Kernel<ForwardArguments> forward_int8, forward_fp8;
  Kernel<StateArguments> block_states;
  Kernel<MixArguments> mix;
  Kernel<QueryMixArguments> query_mix_backward;
  Kernel<KeyMixArguments> key_mix_backward;
  std::array<Kernel<QueryBackwardArguments>, 2> query_backward;
  std::array<Kernel<KeyBackwardArguments>, 2> key_backward;
};

/// The one kernel source, compiled for GPUs or for the emulator.
struct Kernels {
  Kernel<SelectArguments> select_top;
  Kernel<MarkArguments> mark_kept;
  Kernel<KeeperArguments> list_keepers;
  Kernel<SumArguments> sum_unlisted;
  HeadKernels heads_of_64, heads_of_128;
};

/// In libsla2_cuda.so.
const Kernels& gpu_kernels();

}  // namespace sla2::kernels::cuda
