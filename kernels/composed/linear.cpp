#include <ATen/ATen.h>

#include "kernels/composed/head.h"
#include "kernels/numerics.h"

namespace sla2::kernels::composed {
namespace {

/// For each row of `mask`, the sum of the blocks that it marks.
at::Tensor sum_marked(const at::Tensor& mask, const at::Tensor& blocks) {
  return mask.mm(blocks.flatten(1)).view({mask.size(0), blocks.size(1), blocks.size(2)});
}

/// The linear branch, with what its backward pass needs.
struct Linear {
  explicit Linear(const Head& head) {
    const at::Tensor times_kept = at::zeros({head.q.size(0), head.k.size(0)}, head.q.options())
                                      .scatter_add_(1, head.kept, head.used.to(at::kFloat));
    unkept = 1 - times_kept;
    query_features = head.q.softmax(-1);
    key_features = head.k.softmax(-1).mul_(head.real_keys.unsqueeze(-1));
    states = sum_marked(unkept, key_features.mT().bmm(head.v));
    feature_sums = sum_marked(unkept, key_features.sum(1, true));
    const at::Tensor total = query_features.bmm(feature_sums.mT());
    absent = total <= kLeastLinearWeight;
    inverse_total = total.reciprocal().masked_fill_(absent, 0);
    values = query_features.bmm(states).mul_(inverse_total);
  }

  at::Tensor sparse_share(const at::Tensor& alpha) const { return at::where(absent, 1, alpha); }

  at::Tensor unkept;          ///< [query blocks, key blocks], 0 or 1
  at::Tensor query_features;  ///< [query blocks, 128, dim]
  at::Tensor key_features;    ///< [key blocks, 64, dim]
  at::Tensor states;          ///< H: [query blocks, dim, dim]
  at::Tensor feature_sums;    ///< Z: [query blocks, 1, dim]
  at::Tensor absent;          ///< bool [query blocks, 128, 1]: no weight is left for this branch
  at::Tensor inverse_total;   ///< [query blocks, 128, 1]
  at::Tensor values;          ///< [query blocks, 128, dim]
};

}  // namespace

at::Tensor mix_forward(const Head& head, const at::Tensor& sparse, const at::Tensor& alpha) {
  const Linear linear(head);
  const at::Tensor share = linear.sparse_share(alpha);
  return (sparse * share).addcmul_(linear.values, 1 - share);
}

MixGradients mix_backward(const Head& head, const at::Tensor& sparse, const at::Tensor& alpha, const at::Tensor& grad) {
  const Linear linear(head);
  const at::Tensor share = linear.sparse_share(alpha);
  MixGradients result;
  result.sparse = grad * share;
  result.alpha_logit = ((sparse - linear.values).mul_(grad).sum(-1, true) * share * (1 - share)).sum({1, 2});

  const at::Tensor d_numerator = grad * ((1 - share) * linear.inverse_total);
  const at::Tensor d_total = -(d_numerator * linear.values).sum(-1, true);
  result.inputs.q = through_softmax(linear.query_features,
                                    d_numerator.bmm(linear.states.mT()).addcmul_(d_total, linear.feature_sums));

  const at::Tensor d_states = sum_marked(linear.unkept.t(), linear.query_features.mT().bmm(d_numerator));
  const at::Tensor d_feature_sums = sum_marked(linear.unkept.t(), d_total.mT().bmm(linear.query_features));
  result.inputs.k = through_softmax(linear.key_features, head.v.bmm(d_states.mT()).add_(d_feature_sums));
  result.inputs.v = linear.key_features.bmm(d_states);
  return result;
}

}  // namespace sla2::kernels::composed
