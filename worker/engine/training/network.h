#pragma once

#include <optional>
#include <vector>

#include "model/attention/sparse_attention.h"
#include "model/wan/sampler.h"
#include "worker/engine/device/host_copy.h"
#include "worker/engine/parallel/parameters.h"

namespace sla2::training {

class Network;

/// One forward pass of a network, with the tape that its backward pass needs.
class Pass {
 public:
  /// The whole velocity, in the shape of the latents. Undefined for a rank that had no input. If the pass has a tape,
  /// it is a leaf, whose gradient Network::backward() goes on from.
  const at::Tensor& prediction() const { return prediction_; }
  /// The network to call backward() on. Null if it is frozen, or gradients were switched off.
  Network* network() const { return network_; }

 private:
  friend class Network;

  /// A block or the head. Its input is cut off from what came before; its output is absent if it is to be recomputed.
  struct Link {
    at::Tensor input;
    at::Tensor output;
    /// In place of the input.
    std::optional<device::Stash> stash;
    bool needs_gradient = true;
  };

  at::Tensor prediction_;
  Network* network_ = nullptr;
  model::Embedding embedding_;
  /// The embedding's, cut off from it, so that the blocks' gradients add up here.
  model::Conditioning conditioning_;
  std::vector<Link> links_;
  model::Routings routings_;
};

/// A model on its ranks, run a block at a time. That is what lets a block's weights be gathered, its activations be
/// recomputed and its gradients be reduced, with no word of it in the model. Networks may share their parameters.
///
/// All ranks make the same calls, with or without an input. The ranks of a `group` give the same input, and each works
/// on a run of its tokens.
class Network {
 public:
  /// What a pass keeps for the backward pass.
  enum class Tape { kNone, kBlockInputsOnHost, kBlockInputs, kActivations };

  /// `dit` and the router's alpha are made of the tensors of `parameters`. Without `sparse`, attention is full.
  Network(parallel::Parameters& parameters, model::Dit dit, const std::optional<model::SparseSettings>& sparse,
          parallel::Communicator& group, Tape tape);
  /// A frozen one, with any attention. That gets this rank's heads.
  Network(parallel::Parameters& parameters, model::Dit dit, model::SelfAttention attention,
          parallel::Communicator& group);
  Network(const Network&) = delete;
  Network& operator=(const Network&) = delete;

  /// A rank that has no input only serves the others.
  Pass forward(const model::Conditions* input);
  /// The prediction without a tape, as model::Denoiser::guided() gives it.
  at::Tensor guided(const model::Conditions* input, const at::Tensor& negative, double guidance);
  /// For sampling, in which every rank has an input. The network must outlive it.
  model::Denoiser denoiser();
  /// Adds the gradient that the pass's prediction has got to the parameters'. `last` is as in Parameters::backward().
  void backward(Pass pass, bool last);

 private:
  at::Tensor embed(const model::Conditions& input, Pass& pass) const;
  static void embed_backward(const at::Tensor& gradient, const Pass& pass);
  model::TokenRange own_tokens(const model::Grid& grid) const;
  at::Tensor gather(const at::Tensor& own_patches, const model::Grid& grid) const;

  parallel::Parameters& parameters_;
  model::Dit dit_;
  parallel::Communicator& group_;
  Tape tape_;
  /// Of the pass that is under way.
  model::Routings routings_;
  model::SelfAttention attention_;
};

}  // namespace sla2::training
