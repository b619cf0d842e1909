#pragma once

#include <cstdint>

#include "kernels/cuda/norms/launch.h"
#include "kernels/quantization.h"

// What the ATen side of the CPU back ends asks of the vector code: the steps of kernels/backend.h, for one head.

namespace sla2::kernels::cpu {

class Team;

using Index = int64_t;

enum class Element { kFloat32, kBFloat16, kFloat16 };

/// A [tokens, dim] array whose channels are adjacent. `stride` is the distance between tokens, in elements.
template <class Void>
struct Rows {
  Void* data;
  Element element;
  Index stride;
};
using Source = Rows<const void>;
using Destination = Rows<void>;

struct RouterInputs {
  Index tokens;
  Source q, k;
  const float* proj_q;  ///< [dim, dim]
  const float* proj_k;  ///< [dim, dim]
};

struct Head {
  Index tokens;
  Index keys;  ///< as many as tokens, but with a bias
  Source q, k, v;
  const float* key_mean;  ///< [dim]
  const int32_t* kept;    ///< [query blocks, width]
  const int32_t* counts;  ///< [query blocks]
  Index width;
  /// [query blocks, keys], added to the scores, or null. Only the sparse steps take one, and then smooth nothing:
  /// key_mean is zero.
  const float* bias;
};

/// The gradients of the sparse step's results.
struct SparseGradients {
  Source values;
  const float* log_sum_exp;  ///< [tokens], or null for zeros
};

struct MixInputs {
  const float* sparse;       ///< [tokens, dim]
  const float* alpha_logit;  ///< [query blocks]
};

/// With the centroid tail, alpha is the sigmoid of gain * margin + bias.
struct CentroidMixing {
  float gain, bias;
};

/// The sparse branch's results less the centroid tail's. Both are null where no backward pass follows.
template <class Float>
struct CentroidContrast {
  Float* difference;  ///< [tokens, dim], of the values
  Float* margin;      ///< [tokens], of the log-sum-exps
};

struct HeadGradients {
  Destination q, k, v;
  float* alpha_logit;  ///< [query blocks], or [tokens] with the centroid tail
};

/// Each step overwrites its last arguments.
struct Steps {
  void (*route)(Team& team, const RouterInputs& inputs, Index keep, int32_t* kept);
  void (*key_mean)(Team& team, const Source& k, Index tokens, float* mean);
  void (*sparse)(Team& team, const Head& head, Quantization quantization, float* values, float* log_sum_exp);
  void (*mix)(Team& team, const Head& head, const MixInputs& inputs, const Destination& out);
  /// `sparse` may be null.
  void (*forward)(Team& team, const Head& head, Quantization quantization, const float* alpha_logit,
                  const Destination& out, float* sparse);
  void (*backward)(Team& team, const Head& head, const MixInputs& inputs, const Source& grad, const HeadGradients& out);
  /// Adds to out.q, and leaves out.alpha_logit alone.
  void (*sparse_backward)(Team& team, const Head& head, const SparseGradients& grad, const HeadGradients& out);
  void (*centroid)(Team& team, const Head& head, Quantization quantization, const CentroidMixing& mixing,
                   const Destination& out, const CentroidContrast<float>& contrast);
  void (*centroid_backward)(Team& team, const Head& head, const CentroidMixing& mixing,
                            const CentroidContrast<const float>& contrast, const Source& grad,
                            const HeadGradients& out);
};

/// Arrays of `count` elements. With a `grad`, `out` is the gradient of `x`.
struct GeluArguments {
  Element element;
  Index count;
  const void *x, *grad;
  void* out;
};

/// What a transformer block does between its products.
struct RowSteps {
  void (*add_norm)(Team& team, const cuda::norms::AddNormArguments& arguments);
  void (*add_norm_backward)(Team& team, const cuda::norms::AddNormBackwardArguments& arguments);
  void (*head_norm)(Team& team, const cuda::norms::HeadNormArguments& arguments);
  void (*head_norm_backward)(Team& team, const cuda::norms::HeadNormBackwardArguments& arguments);
  void (*gelu)(Team& team, const GeluArguments& arguments);
  void (*round_rows)(Team& team, const cuda::norms::RoundRowsArguments& arguments);
  void (*scale_sums)(Team& team, const cuda::norms::ScaleSumsArguments& arguments);
};

/// A linear layer that multiplies in 8 bits. The kernels round its weight, [outputs, inputs], and its input.
struct ByteLayer {
  Index inputs, outputs;
  Element element;
  const void* weight;
  const float* bias;
};

/// out = layer(x), both of `element`.
struct ByteLinearArguments {
  Index rows;
  Element element;
  const void* x;
  ByteLayer layer;
  void* out;
};

/// out = narrow(GELU(widen(x))), with each result rounded to `element`.
struct FeedForwardArguments {
  Index rows;
  Element element;
  const void* x;
  ByteLayer widen, narrow;
  void* out;
};

/// What a thread calls before and after its share of a step.
struct ThreadSetup {
  void (*enter)();
  void (*leave)();
};

/// The one kernel source, compiled for one instruction set and one format of the unquantized products.
struct Kernels {
  Steps heads_of_64;
  Steps heads_of_128;
  RowSteps rows;
  /// Both are null with AMX.
  void (*byte_linear)(Team& team, const ByteLinearArguments& arguments) = nullptr;
  void (*feed_forward)(Team& team, const FeedForwardArguments& arguments) = nullptr;
  bool uses_vnni;
  ThreadSetup thread_setup;

  /// For measuring a thread's peak: each does nothing but multiply and add, and returns how many operations it did.
  double (*spin_on_floats)();
  double (*spin_on_bytes)();

  /// Those that take over for bfloat16 inputs and multiply in that type, or null.
  const Kernels* in_bfloat16;

  const Kernels& serving(Element inputs) const {
    return inputs == Element::kBFloat16 && in_bfloat16 != nullptr ? *in_bfloat16 : *this;
  }
};

extern const Kernels kAvx2Kernels;
extern const Kernels kAvx512Kernels;
extern const Kernels kAvx512VnniKernels;
extern const Kernels kAvx512Bf16Kernels;
extern const Kernels kAmxKernels;

}  // namespace sla2::kernels::cpu
