#include "worker/engine/training/passes.h"

#include <ATen/ATen.h>
#include <c10/core/GradMode.h>
#include <torch/csrc/autograd/autograd.h>

#include "base/activity.h"
#include "worker/engine/parallel/sequence.h"

namespace sla2::training {
namespace {

constexpr std::array kLearnedConditions{&model::Conditioning::time, &model::Conditioning::modulation,
                                        &model::Conditioning::text};

at::Tensor cut_off(const at::Tensor& x, bool needs_gradient) { return x.detach().requires_grad_(needs_gradient); }

model::SelfAttention across(parallel::Communicator& group, model::SelfAttention attention) {
  if (group.size() == 1) return attention;
  return [&group, attention = std::move(attention)](int64_t layer, const model::Grid& grid, const at::Tensor& q,
                                                    const at::Tensor& k, const at::Tensor& v) {
    return parallel::attend_across(group, grid.tokens(), q, k, v, std::bind_front(attention, layer, grid));
  };
}

}  // namespace

Passes::Passes(parallel::Parameters& parameters, model::Dit dit, const std::optional<model::SparseSettings>& sparse,
               parallel::Communicator& group, bool recompute)
    : parameters_(parameters), dit_(std::move(dit)), group_(group), recompute_(recompute) {
  const int64_t first_head = parallel::share_of(dit_.config().heads, group.rank(), group.size()).first;
  attention_ =
      across(group, sparse ? model::sparse_attention(sparse->router, sparse->quantization, first_head, &routings_)
                           : model::full_attention());
}

at::Tensor Passes::forward(const std::optional<NoisedClip>& clip) {
  const bool training = c10::GradMode::is_enabled();
  routings_.clear();
  links_.clear();
  at::Tensor x;
  parameters_.forward([&](int64_t part) {
    if (!clip) return;
    if (part == 0) {
      x = embed(*clip);
      return;
    }
    const at::Tensor input = cut_off(x, training && (part > 1 || x.requires_grad()));
    const bool is_head = part > dit_.config().layers;
    const c10::AutoGradMode keeps_activations(training && (is_head || !recompute_));
    x = is_head ? loss(*clip, input) : dit_.block(part - 1, input, conditioning_, attention_);
    if (training) links_.push_back({input, x.requires_grad() ? x : at::Tensor()});
  });
  return clip ? x.detach() : x;
}

void Passes::backward(double weight, bool last) {
  const bool idle = links_.empty();
  at::Tensor gradient = idle ? at::Tensor() : at::full_like(links_.back().output, weight);
  parameters_.backward(last, [&](int64_t part) {
    if (idle) return;
    if (part == 0) {
      embed_backward(gradient);
      return;
    }
    const auto [input, output] = std::move(links_.back());
    links_.pop_back();
    (output.defined() ? output : dit_.block(part - 1, input, conditioning_, attention_)).backward(gradient);
    gradient = input.grad();
    note_work();
  });
  embedding_ = {};
  conditioning_ = {};
}

model::TokenRange Passes::own_tokens(const NoisedClip& clip) const {
  const auto [first, count] =
      parallel::share_of(model::token_grid(clip.latents).tokens(), group_.rank(), group_.size());
  return {first, count};
}

at::Tensor Passes::embed(const NoisedClip& clip) {
  embedding_ = dit_.embed(clip.latents, clip.timesteps, clip.text, own_tokens(clip));
  conditioning_ = embedding_.conditioning;
  for (const auto condition : kLearnedConditions) {
    at::Tensor& tensor = conditioning_.*condition;
    tensor = cut_off(tensor, tensor.requires_grad());
  }
  return embedding_.tokens;
}

at::Tensor Passes::loss(const NoisedClip& clip, const at::Tensor& tokens) const {
  const auto [first, count] = own_tokens(clip);
  const at::Tensor target = model::patchify(clip.velocity).narrow(1, first, count);
  return at::mse_loss(dit_.head(tokens, conditioning_), target, at::Reduction::Sum) / clip.velocity.numel();
}

void Passes::embed_backward(const at::Tensor& gradient) const {
  std::vector<at::Tensor> outputs;
  std::vector<at::Tensor> gradients;
  const auto add = [&](const at::Tensor& output, const at::Tensor& its_gradient) {
    if (!its_gradient.defined()) return;
    outputs.push_back(output);
    gradients.push_back(its_gradient);
  };
  add(embedding_.tokens, gradient);
  for (const auto condition : kLearnedConditions)
    add(embedding_.conditioning.*condition, (conditioning_.*condition).grad());
  if (!outputs.empty()) torch::autograd::backward(outputs, gradients);
}

}  // namespace sla2::training
