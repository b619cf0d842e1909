#pragma once

#include <ATen/core/Tensor.h>

#include <string>

#include "kernels/branches.h"
#include "kernels/quantization.h"
#include "kernels/routing.h"

namespace sla2::kernels {

/// What both branches read.
struct Inputs {
  at::Tensor q, k, v;   ///< [batch, heads, tokens, dim], of one type, with any strides
  at::Tensor key_mean;  ///< from Backend::key_mean
  Routing routing;
};

/// Attention of all queries over a few keys, which are used as they are.
struct BiasedInputs {
  at::Tensor q;     ///< as in Inputs
  at::Tensor k, v;  ///< float32 [batch, heads, keys, dim]
  at::Tensor bias;  ///< float32 [batch, heads, query blocks, keys]: finite, and added to the scores
};

/// The operator's output, and the sparse branch's values that went into it.
struct MixedOutput {
  at::Tensor out, sparse;
};

/// float32 [heads]. With the centroid tail, alpha is the sigmoid of gain * the contrast's log-sum-exp + bias.
struct CentroidWeights {
  at::Tensor gain, bias;
};

struct CentroidOutput {
  at::Tensor out;
  SparseOutput contrast;  ///< the sparse branch's results less the tail's
};

/// Each has the shape and type of what it is the gradient of. alpha_logit is absent where the step has none.
struct Gradients {
  at::Tensor q, k, v, alpha_logit;
};

/// One implementation of the operator's steps. Arguments are already checked and are not empty, results are
/// contiguous, and nothing here is recorded by autograd.
class Backend {
 public:
  virtual ~Backend() = default;

  virtual std::string name() const = 0;
  virtual bool serves(at::Device device, int64_t head_dim, at::ScalarType type) const = 0;
  /// The type of the factors in its unquantized products, for inputs of `type`.
  virtual at::ScalarType product_type(at::ScalarType /*type*/) const { return at::kFloat; }

  /// Each query block's best `keep` key blocks, in ascending order, as Routing::blocks.
  virtual at::Tensor route(const at::Tensor& q, const at::Tensor& k, const at::Tensor& proj_q, const at::Tensor& proj_k,
                           int64_t keep) const = 0;

  /// The mean over tokens that smoothing removes: float32 [batch, heads, dim].
  virtual at::Tensor key_mean(const at::Tensor& k) const = 0;

  virtual SparseOutput sparse(const Inputs& inputs, Quantization quantization) const = 0;

  /// Computes the linear branch and mixes it with SparseOutput::values, into the type of the inputs.
  virtual at::Tensor mix(const Inputs& inputs, const at::Tensor& sparse, const at::Tensor& alpha_logit) const = 0;

  /// sparse and mix in one step, which a back end may fuse. Unless `keep_sparse`, as for a backward pass, it need not
  /// give MixedOutput::sparse.
  virtual MixedOutput forward(const Inputs& inputs, const at::Tensor& alpha_logit, Quantization quantization,
                              bool keep_sparse) const;

  /// The backward pass of mix, sparse and key_mean together. It is the same in every quantization mode: the softmax
  /// is computed again from the unquantized inputs, and `sparse` enters the gradient of alpha_logit alone.
  virtual Gradients backward(const Inputs& inputs, const at::Tensor& sparse, const at::Tensor& alpha_logit,
                             const at::Tensor& grad) const = 0;

  /// The backward pass of sparse and key_mean alone, from the gradients of both of sparse's results.
  virtual Gradients sparse_backward(const Inputs& inputs, const SparseOutput& grad) const = 0;

  virtual SparseOutput biased(const BiasedInputs& inputs) const = 0;
  virtual Gradients biased_backward(const BiasedInputs& inputs, const SparseOutput& grad) const = 0;

  /// forward with the centroid tail. Unless `keep_contrast`, as for a backward pass, it need not give the contrast.
  virtual CentroidOutput centroid(const Inputs& inputs, const CentroidWeights& weights, Quantization quantization,
                                  bool keep_contrast) const;
  /// Gradients::alpha_logit is for each query: float32 [batch, heads, tokens].
  virtual Gradients centroid_backward(const Inputs& inputs, const CentroidWeights& weights,
                                      const SparseOutput& contrast, const at::Tensor& grad) const;
};

}  // namespace sla2::kernels
