#include "worker/engine/training/network.h"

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

Network::Network(parallel::Parameters& parameters, model::Dit dit, const std::optional<model::SparseSettings>& sparse,
                 parallel::Communicator& group, Tape tape)
    : parameters_(parameters), dit_(std::move(dit)), group_(group), tape_(tape) {
  const int64_t first_head = parallel::share_of(dit_.config().heads, group.rank(), group.size()).first;
  attention_ =
      across(group, sparse ? model::sparse_attention(sparse->router, sparse->quantization, first_head, &routings_)
                           : model::full_attention());
}

Network::Network(parallel::Parameters& parameters, model::Dit dit, model::SelfAttention attention,
                 parallel::Communicator& group)
    : parameters_(parameters),
      dit_(std::move(dit)),
      group_(group),
      tape_(Tape::kNone),
      attention_(across(group, std::move(attention))) {}

Pass Network::forward(const model::Conditions* input) {
  const bool training = c10::GradMode::is_enabled() && tape_ != Tape::kNone;
  const c10::AutoGradMode with_tape(training);
  Pass pass;
  if (training) pass.network_ = this;
  routings_.clear();
  at::Tensor x;
  parameters_.forward([&](int64_t part) {
    if (input == nullptr) return;
    if (part == 0) {
      x = embed(*input, pass);
      return;
    }
    const at::Tensor tokens = cut_off(x, training && (part > 1 || x.requires_grad()));
    const bool is_head = part > dit_.config().layers;
    const c10::AutoGradMode keeps_activations(training && (is_head || tape_ == Tape::kActivations));
    Pass::Link link{.needs_gradient = tokens.requires_grad()};
    // The copy runs while the block computes.
    if (training && !is_head && tape_ == Tape::kBlockInputsOnHost) link.stash.emplace(tokens);
    x = is_head ? dit_.head(tokens, pass.conditioning_) : dit_.block(part - 1, tokens, pass.conditioning_, attention_);
    if (!training) return;
    if (link.stash) link.stash->leave();
    if (!link.stash) link.input = tokens;
    if (x.requires_grad()) link.output = x;
    pass.links_.push_back(std::move(link));
  });
  if (input != nullptr) pass.prediction_ = cut_off(gather(x.detach(), pass.conditioning_.grid), training);
  if (training) pass.routings_ = std::move(routings_);
  return pass;
}

at::Tensor Network::guided(const model::Conditions* input, const at::Tensor& negative, double guidance) {
  const c10::NoGradGuard no_tape;
  if (input != nullptr) return denoiser().guided(*input, negative, guidance);
  if (guidance > 1) forward(nullptr);
  return forward(nullptr).prediction();
}

model::Denoiser Network::denoiser() {
  return {dit_.device(), [this](const model::Conditions& input) { return forward(&input).prediction(); }};
}

void Network::backward(Pass pass, bool last) {
  const bool idle = pass.links_.empty();
  routings_ = std::move(pass.routings_);
  at::Tensor gradient;
  if (!idle) {
    const at::Tensor& whole = pass.prediction_.grad();
    TORCH_CHECK(whole.defined(), "the loss does not depend on a pass that has a tape");
    const auto [first, count] = own_tokens(pass.conditioning_.grid);
    gradient = model::patchify(whole).narrow(1, first, count).contiguous();
  }
  parameters_.backward(last, [&](int64_t part) {
    if (idle) return;
    if (part == 0) {
      embed_backward(gradient, pass);
      return;
    }
    Pass::Link link = std::move(pass.links_.back());
    pass.links_.pop_back();
    const at::Tensor input = link.stash ? cut_off(link.stash->take(), link.needs_gradient) : link.input;
    if (!pass.links_.empty() && pass.links_.back().stash) pass.links_.back().stash->start_return();
    (link.output.defined() ? link.output : dit_.block(part - 1, input, pass.conditioning_, attention_))
        .backward(gradient);
    gradient = input.grad();
    note_work();
  });
}

model::TokenRange Network::own_tokens(const model::Grid& grid) const {
  const auto [first, count] = parallel::share_of(grid.tokens(), group_.rank(), group_.size());
  return {first, count};
}

// The runs may differ in length, so each rank fills its own in a sum.
at::Tensor Network::gather(const at::Tensor& own_patches, const model::Grid& grid) const {
  const auto [first, count] = own_tokens(grid);
  const at::Tensor patches =
      at::constant_pad_nd(own_patches, {0, 0, first, grid.tokens() - first - count}).contiguous();
  group_.all_reduce(patches);
  return model::unpatchify(patches, grid);
}

at::Tensor Network::embed(const model::Conditions& input, Pass& pass) const {
  pass.embedding_ = dit_.embed(input, own_tokens(model::token_grid(input.latents)));
  pass.conditioning_ = pass.embedding_.conditioning;
  for (const auto condition : kLearnedConditions) {
    at::Tensor& tensor = pass.conditioning_.*condition;
    tensor = cut_off(tensor, tensor.requires_grad());
  }
  // Without a gradient to hand back, the pass need not keep them.
  return pass.embedding_.tokens.requires_grad() ? pass.embedding_.tokens : std::exchange(pass.embedding_.tokens, {});
}

void Network::embed_backward(const at::Tensor& gradient, const Pass& pass) {
  std::vector<at::Tensor> outputs;
  std::vector<at::Tensor> gradients;
  const auto add = [&](const at::Tensor& output, const at::Tensor& its_gradient) {
    if (!its_gradient.defined()) return;
    outputs.push_back(output);
    gradients.push_back(its_gradient);
  };
  add(pass.embedding_.tokens, gradient);
  for (const auto condition : kLearnedConditions)
    add(pass.embedding_.conditioning.*condition, (pass.conditioning_.*condition).grad());
  if (!outputs.empty()) torch::autograd::backward(outputs, gradients);
}

}  // namespace sla2::training
