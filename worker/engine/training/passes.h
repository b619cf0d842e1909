#pragma once

#include <optional>
#include <vector>

#include "model/attention/sparse_attention.h"
#include "worker/engine/parallel/parameters.h"
#include "worker/engine/training/flow_matching.h"

namespace sla2::training {

/// The forward and backward passes of the diffusion loss, taken a block at a time. That is what lets a block's weights
/// be gathered, its activations be recomputed and its gradients be reduced, with no word of it in the model.
///
/// All ranks make the same calls. The ranks of a `group` give the same clip, and each works on a run of its tokens.
class Passes {
 public:
  /// `dit` and the router's alpha are made of the tensors of `parameters`. Without `sparse`, attention is full.
  Passes(parallel::Parameters& parameters, model::Dit dit, const std::optional<model::SparseSettings>& sparse,
         parallel::Communicator& group, bool recompute);
  Passes(const Passes&) = delete;
  Passes& operator=(const Passes&) = delete;

  /// This rank's term of the clip's loss. A rank that has no clip only serves the others, and gets nothing.
  /// Unless gradients are switched off, backward() must follow.
  at::Tensor forward(const std::optional<NoisedClip>& clip);
  /// Adds the gradient of that loss, times `weight`. `last` is as in Parameters::backward().
  void backward(double weight, bool last);

 private:
  /// A block or the head. Its input is cut off from what came before; its output is absent if it is to be recomputed.
  struct Link {
    at::Tensor input;
    at::Tensor output;
  };

  at::Tensor embed(const NoisedClip& clip);
  at::Tensor loss(const NoisedClip& clip, const at::Tensor& tokens) const;
  void embed_backward(const at::Tensor& gradient) const;
  model::TokenRange own_tokens(const NoisedClip& clip) const;

  parallel::Parameters& parameters_;
  model::Dit dit_;
  parallel::Communicator& group_;
  bool recompute_;
  model::Routings routings_;
  model::SelfAttention attention_;

  model::Embedding embedding_;
  /// The embedding's, cut off from it, so that the blocks' gradients add up here.
  model::Conditioning conditioning_;
  std::vector<Link> links_;
};

}  // namespace sla2::training
