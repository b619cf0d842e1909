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

constexpr auto divide_up(auto count, auto size) { return (count + size - 1) / size; }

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

/// How to quantize K and V, and where to.
struct Quantizing {
  Quantization mode;
  const float* value_scales;  ///< [heads, dim]: what turns a value into its code
  uint8_t* quantized;         ///< [heads, key blocks, quantized_block_bytes]
};

/// A thread block for each key block.
struct QuantizeArguments {
  Problem problem;
  Quantizing quantizing;
};

/// The bytes of a block's state of the linear branch: h in 16-bit codes, and a step and z for each of its rows.
constexpr int packed_state_bytes(int dim) { return dim * (2 * dim + 8); }

/// The floats of a sum of states: dim rows of h, then z, and then the sums of the steps and of the magnitudes of z.
constexpr int total_floats(int dim) { return (dim + 3) * dim; }

/// The tokens whose states one thread block makes and sums.
inline constexpr int kRunTokens = 1024;

/// A thread block for each run of tokens. With f = gain * phi(x - x_centre), a block's h sums f^T (y - y_centre), and
/// its z sums f * z_factor, less h times z_centre. Keys have no gains, z_factors or z_centre, and queries no other
/// centre. What is absent or null stands for ones if it multiplies, and else for zeros.
struct StateArguments {
  Shape shape;
  Source x, y;
  const float *x_centre, *y_centre, *z_centre;  ///< [heads, dim]
  const float *gains, *z_factors;               ///< [heads, blocks, tokens of a block]
  Quantizing quantizing;                        ///< unless its mode is none, x and y are K and V, and are quantized too
  uint8_t* packed;                              ///< [heads, blocks, packed_state_bytes]
  float* totals;                                ///< [heads, runs, total_floats]
};

/// Gives a kernel's every thread block, which has a list of its own, the sum of the states that the list does not name.
struct States {
  const uint8_t* packed;  ///< [heads, state_count, packed_state_bytes]
  const float* totals;    ///< [heads, total_floats]
  int state_count, list_count;
  Lists lists;
  const uint8_t* marks;  ///< whether a list names a state
  Index marks_per_list, marks_per_state;
};

/// What the mix reads besides the sparse branch, forward and backward.
struct MixInputs {
  States states;             ///< of the key blocks
  const float* alpha_logit;  ///< [heads, query blocks]
};

/// A thread block for each query block. Results that are null are not computed.
struct ForwardArguments {
  Problem problem;
  const uint8_t* quantized;  ///< null without quantization
  const float* value_steps;  ///< [heads, dim]; likewise
  float* values;             ///< [heads, tokens, dim]: the sparse branch
  float* log_sum_exp;        ///< [heads, tokens]
  MixInputs mix;
  uint16_t* out;  ///< [heads, tokens, dim]: the mix of both branches
};

/// A thread block for each query block.
struct MixArguments {
  Problem problem;
  MixInputs mix;
  const float* sparse;  ///< [heads, tokens, dim]
  uint16_t* out;        ///< likewise
};

/// A thread block for each query block. The three arrays of floats are [heads, query blocks, kQueryRows].
struct QueryMixArguments {
  Problem problem;
  MixInputs mix;
  const float* value_centre;  ///< the y_centre of the states
  const float* sparse;
  Source grad;
  uint16_t* d_q;  ///< overwritten
  float* sparse_shares;
  float* gains;          ///< for StateArguments, with value_centre as z_centre, to give dH and dZ
  float* z_factors;      ///< likewise
  float* d_alpha_logit;  ///< [heads, query blocks, strips], still to be summed over the strips
};

/// A thread block for each key block.
struct KeyMixArguments {
  Problem problem;
  States d_states;      ///< of the query blocks
  uint16_t *d_k, *d_v;  ///< overwritten
  float* d_k_sums;      ///< [heads, key blocks, strips, dim]: over the keys of each strip
};

/// The floats that the backward pass of the queries leaves for each of them, for that of the keys.
inline constexpr int kSoftmaxTerms = 3;

/// What the backward passes of a softmax share.
struct Upstream {
  Source grad;
  const float* d_log_sum_exp;  ///< [heads, query blocks, kQueryRows], or null for zeros
  float* softmax_terms;        ///< [heads, query blocks, kSoftmaxTerms * kQueryRows]
};

/// A thread block for each query block.
struct QueryBackwardArguments {
  Problem problem;
  Upstream upstream;
  const float* sparse_shares;
  uint16_t* d_q;  ///< added to
};

/// A thread block for each key block.
struct KeyBackwardArguments {
  Problem problem;
  Upstream upstream;
  Lists keepers;
  const int64_t* order;   ///< the key blocks of all heads, in the order in which to start them
  const float* d_k_mean;  ///< [heads, dim], to subtract
  uint16_t *d_k, *d_v;    ///< added to
};

/// Attention of all queries over a few keys. A key or a value is the sum of two parts in the queries' type.
struct BiasedProblem {
  Shape shape;  ///< of the queries
  Source q;
  int keys;
  const uint16_t *k, *v;  ///< [heads, keys, 2, dim]
  const float* bias;      ///< [heads, query blocks, keys]
};

/// A thread block for each query block.
struct BiasedForwardArguments {
  BiasedProblem problem;
  float* values;       ///< [heads, tokens, dim]
  float* log_sum_exp;  ///< [heads, tokens]
};

/// A thread block for each query block.
struct BiasedQueryArguments {
  BiasedProblem problem;
  Upstream upstream;
  uint16_t* d_q;  ///< overwritten
};

/// A thread block for each kKeyRows keys and each run of query blocks.
struct BiasedKeyArguments {
  BiasedProblem problem;
  Upstream upstream;
  int runs, blocks_per_run;
  float *d_k, *d_v;  ///< [heads, runs, keys, dim], still to be summed over the runs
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
  Kernel<StateArguments> key_states, query_states;
  Kernel<MixArguments> mix;
  Kernel<QueryMixArguments> query_mix_backward;
  Kernel<KeyMixArguments> key_mix_backward;
  std::array<Kernel<QueryBackwardArguments>, 2> query_backward;
  std::array<Kernel<KeyBackwardArguments>, 2> key_backward;
  std::array<Kernel<BiasedForwardArguments>, 2> biased_forward;
  std::array<Kernel<BiasedQueryArguments>, 2> biased_query_backward;
  std::array<Kernel<BiasedKeyArguments>, 2> biased_key_backward;
};

/// The one kernel source, compiled for GPUs or for the emulator.
struct Kernels {
  Kernel<SelectArguments> select_top;
  Kernel<MarkArguments> mark_kept;
  Kernel<KeeperArguments> list_keepers;
  HeadKernels heads_of_64, heads_of_128;
};

/// In libsla2_cuda.so.
const Kernels& gpu_kernels();

}  // namespace sla2::kernels::cuda
