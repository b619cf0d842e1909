// The steps that a back end need not fuse, made of its other steps and stock ATen.

#include "kernels/backend.h"

#include <ATen/ATen.h>

#include "kernels/numerics.h"

namespace sla2::kernels {
namespace {

using at::Tensor;

/// Attention over the means of the key blocks that are not kept. Each counts as often as its block has tokens.
BiasedInputs tail_of(const Inputs& x) {
  const int64_t tokens = x.q.size(2);
  return {x.q, pool_blocks(x.k, kKeyBlock) - x.key_mean.unsqueeze(2), pool_blocks(x.v, kKeyBlock),
          at::where(kept_mask(x.routing, tokens), kLeftOutBias, key_block_lengths(tokens, x.q.device()).log())};
}

/// 1 - alpha.
Tensor tail_share(const CentroidWeights& weights, const Tensor& margin) {
  const Tensor logit = at::addcmul(weights.bias.unsqueeze(1), weights.gain.unsqueeze(1), margin);
  return logit.neg().sigmoid().masked_fill(margin > -kLeftOutBias / 2, 0);
}

/// The gradient of the tokens, from that of their blocks' means.
Tensor unpool(const Tensor& d_means, int64_t tokens) {
  const Tensor each = d_means / key_block_lengths(tokens, d_means.device()).unsqueeze(1);
  return each.unsqueeze(3).expand({-1, -1, -1, kKeyBlock, -1}).flatten(2, 3).narrow(2, 0, tokens);
}

}  // namespace

MixedOutput Backend::forward(const Inputs& inputs, const Tensor& alpha_logit, Quantization quantization,
                             bool /*keep_sparse*/) const {
  const Tensor values = sparse(inputs, quantization).values;
  return {mix(inputs, values, alpha_logit), values};
}

CentroidOutput Backend::centroid(const Inputs& inputs, const CentroidWeights& weights, Quantization quantization,
                                 bool /*keep_contrast*/) const {
  const SparseOutput exact = sparse(inputs, quantization);
  const SparseOutput tail = biased(tail_of(inputs));
  const SparseOutput contrast{exact.values - tail.values, exact.log_sum_exp - tail.log_sum_exp};
  const Tensor share = tail_share(weights, contrast.log_sum_exp).unsqueeze(3);
  return {at::addcmul(exact.values, contrast.values, share, -1).to(inputs.q.scalar_type()), contrast};
}

Gradients Backend::centroid_backward(const Inputs& inputs, const CentroidWeights& weights, const SparseOutput& contrast,
                                     const Tensor& grad) const {
  const int64_t tokens = grad.size(2);
  const Tensor share = tail_share(weights, contrast.log_sum_exp);
  const Tensor d_logit = share * (1 - share) * (grad * contrast.values).sum(3);
  const Tensor d_margin = d_logit * weights.gain.unsqueeze(1);
  Gradients d = sparse_backward(inputs, {grad * (1 - share).unsqueeze(3), d_margin});
  const Gradients of_tail = biased_backward(tail_of(inputs), {grad * share.unsqueeze(3), -d_margin});
  d.q += of_tail.q;
  // Smoothing took the mean from K, so it takes the mean from K's gradient.
  d.k += unpool(of_tail.k, tokens) - of_tail.k.sum(2, true) / tokens;
  d.v += unpool(of_tail.v, tokens);
  d.alpha_logit = d_logit;
  return d;
}

}  // namespace sla2::kernels
