// The CUDA back end's steps, as launches. Nothing here reads a tensor's values, so the host never waits for the GPU.

#include "kernels/cuda/backend.h"

#include "kernels/cuda/biased.h"
#include "kernels/cuda/heads.h"
#include "kernels/numerics.h"

namespace sla2::kernels::cuda {
namespace {

using at::Tensor;

/// Lists, and the mask that says the same, for all heads.
struct ListTensors {
  Tensor entries, counts, marks;
  bool of_key_blocks = false;

  Lists of(const Heads& heads) const {
    return {heads.read<int32_t>(entries), heads.read<int32_t>(counts), entries.size(2)};
  }
};

/// The states of some heads' blocks. The other kind of block has the lists.
class StateTensors {
 public:
  /// `arguments` lacks only the results.
  StateTensors(const Heads& heads, StateArguments arguments, const ListTensors& lists) {
    const Shape& shape = heads.shape();
    const int count = lists.of_key_blocks ? shape.query_blocks : shape.key_blocks;
    const Index runs = divide_up(shape.tokens, kRunTokens);
    packed_ = heads.make({count, packed_state_bytes(heads.dim())}, at::kByte);
    const Tensor of_runs = heads.make({runs, total_floats(heads.dim())});
    arguments.packed = static_cast<uint8_t*>(packed_.mutable_data_ptr());
    arguments.totals = floats_of(of_runs);
    heads.launch_blocks(lists.of_key_blocks ? heads.kernels().query_states : heads.kernels().key_states, runs,
                        arguments);
    totals_ = of_runs.sum(1);
    states_ = {.packed = arguments.packed,
               .totals = floats_of(totals_),
               .state_count = count,
               .list_count = lists.of_key_blocks ? shape.key_blocks : shape.query_blocks,
               .lists = lists.of(heads),
               .marks = heads.read<uint8_t>(lists.marks),
               .marks_per_list = lists.of_key_blocks ? 1 : shape.key_blocks,
               .marks_per_state = lists.of_key_blocks ? shape.key_blocks : 1};
  }

  /// At most, for one head.
  static Index bytes(const Heads& heads) {
    const Index totals = divide_up(heads.shape().tokens, kRunTokens) + 1;
    return Index{heads.shape().key_blocks} * packed_state_bytes(heads.dim()) + 4 * totals * total_floats(heads.dim());
  }

  const States& states() const { return states_; }

 private:
  Tensor packed_, totals_;
  States states_{};
};

/// What the sparse branch's forward pass reads in place of K and V, for all heads. Without quantization it is empty.
struct CodeTensors {
  Quantization mode;
  Tensor value_steps, value_scales, quantized;

  /// Finds the scales. A kernel then writes the codes.
  CodeTensors(const Heads& all, const Tensor& v, Quantization quantization) : mode(quantization) {
    if (mode == Quantization::kNone) return;
    const Tensor magnitudes = all.pool(v, kKeyRows, Pooling::kMagnitude).amax(1).clamp_min_(kLeastMagnitude);
    value_steps = magnitudes / (mode == Quantization::kFp8 ? kFp8ValueRange : kInt8Range);
    value_scales = value_steps.reciprocal();
    quantized = all.make({all.shape().key_blocks, quantized_block_bytes(all.dim())}, at::kByte);
  }

  Quantizing of(const Heads& heads) const {
    return {mode, heads.write_if_defined<float>(value_scales), heads.write_if_defined<uint8_t>(quantized)};
  }

  /// `arguments` lacks only the codes.
  void launch_forward(const Heads& heads, ForwardArguments arguments) const {
    arguments.quantized = heads.write_if_defined<uint8_t>(quantized);
    arguments.value_steps = heads.write_if_defined<float>(value_steps);
    const HeadKernels& kernels = heads.kernels();
    const auto& of_codes = mode == Quantization::kFp8 ? kernels.forward_fp8 : kernels.forward_int8;
    heads.launch_blocks(mode == Quantization::kNone ? kernels.forward.at(heads.element()) : of_codes,
                        heads.shape().query_blocks, arguments);
  }
};

/// Inputs in the layout that the kernels read, with the routing checked.
class Call {
 public:
  Call(const Launcher& launcher, const Inputs& x)
      : all(launcher, x.q),
        q(as_source(x.q)),
        k(as_source(x.k)),
        v(as_source(x.v)),
        key_mean(by_head(x.key_mean)),
        kept{by_head(x.routing.blocks), by_head(x.routing.counts),
             all.make({all.shape().query_blocks, all.shape().key_blocks}, at::kByte).zero_()} {
    const MarkArguments arguments{all.shape(), kept.of(all), all.write<uint8_t>(kept.marks)};
    all.launch_warps(all.common_kernels().mark_kept, divide_up(all.shape().query_blocks, kLanes), arguments);
  }

  Problem problem(const Heads& heads) const {
    return {heads.shape(), heads.source(q), heads.source(k), heads.source(v), heads.read<float>(key_mean),
            kept.of(heads)};
  }

  ListTensors keepers() const {
    const Shape& shape = all.shape();
    ListTensors lists{all.make({shape.key_blocks, shape.query_blocks}, at::kInt),
                      all.make({shape.key_blocks}, at::kInt), kept.marks, /*of_key_blocks=*/true};
    all.launch_warps(
        all.common_kernels().list_keepers, shape.key_blocks,
        {shape, all.read<uint8_t>(kept.marks), all.write<int32_t>(lists.entries), all.write<int32_t>(lists.counts)});
    return lists;
  }

  // These two are not yet written.
  Tensor like_q() const { return all.make({all.shape().tokens, all.dim()}, q.scalar_type()); }
  Tensor per_query() const { return all.make({all.shape().query_blocks, kQueryBlock}); }

  /// [all heads, query blocks].
  Tensor logits(const Tensor& alpha_logit) const {
    return by_head(alpha_logit.to(at::kFloat).expand({q.size(0), -1, -1}));
  }

  /// [all heads, dim]: near the mean value, from a few hundred tokens. Any centre gives the same gradients, but for
  /// their rounding.
  Tensor value_centre() const {
    constexpr Index kSamples = 256;
    const Tensor samples = v.slice(2, 0, v.size(2), divide_up(v.size(2), kSamples));
    return by_head(samples.to(at::kFloat, /*non_blocking=*/false, /*copy=*/true, at::MemoryFormat::Contiguous).mean(2));
  }

  /// h and z of each key block.
  StateTensors key_states(const Heads& heads, const float* value_centre, const Quantizing& quantizing) const {
    return {heads,
            {.shape = heads.shape(),
             .x = heads.source(k),
             .y = heads.source(v),
             .x_centre = heads.read<float>(key_mean),
             .y_centre = value_centre,
             .quantizing = quantizing},
            kept};
  }

  const Heads all;
  const Tensor q, k, v, key_mean;
  const ListTensors kept;
};

class Tuned final : public Backend {
 public:
  Tuned(std::string name, std::unique_ptr<const Launcher> launcher, Index state_bytes)
      : name_(std::move(name)), launcher_(std::move(launcher)), state_bytes_(state_bytes) {}

  std::string name() const override { return name_; }

  bool serves(at::Device device, int64_t head_dim, at::ScalarType type) const override {
    return device == launcher_->device() && (head_dim == 64 || head_dim == 128) &&
           (type == at::kBFloat16 || type == at::kHalf);
  }

  at::ScalarType product_type(at::ScalarType type) const override { return type; }

  Tensor route(const Tensor& q, const Tensor& k, const Tensor& proj_q, const Tensor& proj_k,
               int64_t keep) const override {
    const Heads all(*launcher_, q);
    const Shape& shape = all.shape();
    const Tensor key_sums = all.pool(as_source(k), kKeyRows, Pooling::kSumFromFirst);
    const Tensor centre = key_sums.sum(1, /*keepdim=*/true).div_(shape.tokens);
    const Tensor keys = all.to_means(key_sums, kKeyRows).sub_(centre);
    const Tensor queries = all.to_means(all.pool(as_source(q), kQueryRows, Pooling::kSum), kQueryRows);
    const Tensor scores = by_head(router_scores(by_sample(queries, q), by_sample(keys, q), proj_q, proj_k));
    const Tensor kept = all.make({shape.query_blocks, keep}, at::kInt);
    all.launch_warps(all.common_kernels().select_top, shape.query_blocks,
                     {shape, all.read<float>(scores), static_cast<int>(keep), all.write<int32_t>(kept)});
    return by_sample(kept, q);
  }

  Tensor key_mean(const Tensor& k) const override { return by_sample(Heads(*launcher_, k).mean(as_source(k)), k); }

  SparseOutput sparse(const Inputs& inputs, Quantization quantization) const override {
    const Call call(*launcher_, inputs);
    const Heads& all = call.all;
    const Shape& shape = all.shape();
    const Tensor values = all.make({shape.tokens, all.dim()});
    const Tensor log_sum_exp = all.make({shape.tokens});
    const CodeTensors codes(all, call.v, quantization);
    if (quantization != Quantization::kNone) {
      all.launch_blocks(all.kernels().quantize, shape.key_blocks, {call.problem(all), codes.of(all)});
    }
    codes.launch_forward(
        all, {.problem = call.problem(all), .values = floats_of(values), .log_sum_exp = floats_of(log_sum_exp)});
    return {by_sample(values, inputs.q), by_sample(log_sum_exp, inputs.q)};
  }

  Tensor mix(const Inputs& inputs, const Tensor& sparse, const Tensor& alpha_logit) const override {
    const Call call(*launcher_, inputs);
    const Tensor values = by_head(sparse);
    const Tensor logits = call.logits(alpha_logit);
    const Tensor out = call.like_q();
    for (const Heads& heads : groups(call.all)) {
      const StateTensors states = call.key_states(heads, /*value_centre=*/nullptr, {Quantization::kNone});
      heads.launch_blocks(heads.kernels().mix, heads.shape().query_blocks,
                          {call.problem(heads),
                           {states.states(), heads.read<float>(logits)},
                           heads.read<float>(values),
                           heads.write<uint16_t>(out)});
    }
    return by_sample(out, inputs.q);
  }

  MixedOutput forward(const Inputs& inputs, const Tensor& alpha_logit, Quantization quantization,
                      bool keep_sparse) const override {
    const Call call(*launcher_, inputs);
    const CodeTensors codes(call.all, call.v, quantization);
    const Tensor logits = call.logits(alpha_logit);
    const Tensor out = call.like_q();
    const Tensor values = keep_sparse ? call.all.make({call.all.shape().tokens, call.all.dim()}) : Tensor();
    for (const Heads& heads : groups(call.all)) {
      const StateTensors states = call.key_states(heads, /*value_centre=*/nullptr, codes.of(heads));
      codes.launch_forward(heads, {.problem = call.problem(heads),
                                   .values = heads.write_if_defined<float>(values),
                                   .mix = {states.states(), heads.read<float>(logits)},
                                   .out = heads.write<uint16_t>(out)});
    }
    return {by_sample(out, inputs.q), keep_sparse ? by_sample(values, inputs.q) : Tensor()};
  }

  Gradients backward(const Inputs& inputs, const Tensor& sparse, const Tensor& alpha_logit,
                     const Tensor& grad) const override {
    const Call call(*launcher_, inputs);
    const ListTensors keepers = call.keepers();
    const Tensor d_out = as_source(grad);
    const Partial d = mix_backward(call, keepers, by_head(sparse), call.logits(alpha_logit), d_out);
    Gradients result = add_sparse_gradients(call, keepers, {d_out, {}}, d);
    result.alpha_logit = by_sample(d.alpha_logit, grad).sum(at::IntArrayRef{0, 3}).to(alpha_logit.scalar_type());
    return result;
  }

  Gradients sparse_backward(const Inputs& inputs, const SparseOutput& grad) const override {
    const Call call(*launcher_, inputs);
    // The values' part of dK has no mean, since adding one vector to every key changes no softmax.
    const Tensor k_sum = (grad.log_sum_exp.unsqueeze(3) * call.q).sum(2) / std::sqrt(call.all.dim());
    return add_sparse_gradients(call, call.keepers(), grad,
                                {.q = call.like_q().zero_(),
                                 .k = call.like_q().zero_(),
                                 .v = call.like_q().zero_(),
                                 .k_sum = by_head(k_sum),
                                 .sparse_shares = call.per_query().fill_(1)});
  }

  SparseOutput biased(const BiasedInputs& inputs) const override { return run_biased(*launcher_, inputs); }
  Gradients biased_backward(const BiasedInputs& inputs, const SparseOutput& grad) const override {
    return run_biased_backward(*launcher_, inputs, grad);
  }

 private:
  /// The gradients before the sparse branch's are added, and what that needs. All are [all heads, ...].
  struct Partial {
    Tensor q, k, v;
    Tensor k_sum;  ///< over the tokens, of the whole gradient before smoothing takes its mean out
    Tensor sparse_shares;
    Tensor alpha_logit;
  };

  static Gradients add_sparse_gradients(const Call& call, const ListTensors& keepers, const SparseOutput& grad,
                                        const Partial& d) {
    const Heads& all = call.all;
    const Shape& shape = all.shape();
    const UpstreamTensors upstream(all, grad, call.q.scalar_type());
    all.launch_blocks(all.kernels().query_backward.at(all.element()), shape.query_blocks,
                      {call.problem(all), upstream.of(all), floats_of(d.sparse_shares), all.write<uint16_t>(d.q)});
    // Some key blocks are kept by nearly every query block. Started late, they would run on alone.
    const Tensor order = keepers.counts.flatten().argsort(/*stable=*/true, 0, /*descending=*/true);
    const Tensor d_k_mean = d.k_sum / shape.tokens;
    all.launch_blocks(all.kernels().key_backward.at(all.element()), shape.key_blocks,
                      {call.problem(all), upstream.of(all), keepers.of(all), all.read<int64_t>(order),
                       floats_of(d_k_mean), all.write<uint16_t>(d.k), all.write<uint16_t>(d.v)});
    return {by_sample(d.q, call.q), by_sample(d.k, call.q), by_sample(d.v, call.q)};
  }

  std::vector<Heads> groups(const Heads& all) const {
    return all.split(std::max<Index>(1, state_bytes_ / StateTensors::bytes(all)));
  }

  /// The linear branch's gradients.
  Partial mix_backward(const Call& call, const ListTensors& keepers, const Tensor& sparse, const Tensor& logits,
                       const Tensor& d_out) const {
    const Heads& all = call.all;
    Partial d{.q = call.like_q(),
              .k = call.like_q(),
              .v = call.like_q(),
              .sparse_shares = call.per_query(),
              .alpha_logit = all.make({all.shape().query_blocks, kQueryRows / kStripRows})};
    const Tensor k_sums = all.make({Index{all.shape().key_blocks} * (kKeyRows / kStripRows), all.dim()});
    const Tensor gains = call.per_query();
    const Tensor z_factors = call.per_query();
    const Tensor centres = call.value_centre();
    for (const Heads& heads : groups(all)) {
      const Shape& shape = heads.shape();
      const Problem problem = call.problem(heads);
      const auto* centre = heads.read<float>(centres);
      {
        const StateTensors states = call.key_states(heads, centre, {Quantization::kNone});
        heads.launch_blocks(heads.kernels().query_mix_backward, shape.query_blocks,
                            {.problem = problem,
                             .mix = {states.states(), heads.read<float>(logits)},
                             .value_centre = centre,
                             .sparse = heads.read<float>(sparse),
                             .grad = heads.source(d_out),
                             .d_q = heads.write<uint16_t>(d.q),
                             .sparse_shares = heads.write<float>(d.sparse_shares),
                             .gains = heads.write<float>(gains),
                             .z_factors = heads.write<float>(z_factors),
                             .d_alpha_logit = heads.write<float>(d.alpha_logit)});
      }
      const StateTensors d_states(heads,
                                  {.shape = shape,
                                   .x = problem.q,
                                   .y = heads.source(d_out),
                                   .z_centre = centre,
                                   .gains = heads.read<float>(gains),
                                   .z_factors = heads.read<float>(z_factors),
                                   .quantizing = {Quantization::kNone}},
                                  keepers);
      heads.launch_blocks(heads.kernels().key_mix_backward, shape.key_blocks,
                          {problem, d_states.states(), heads.write<uint16_t>(d.k), heads.write<uint16_t>(d.v),
                           heads.write<float>(k_sums)});
    }
    d.k_sum = k_sums.sum(1);
    return d;
  }

  std::string name_;
  std::unique_ptr<const Launcher> launcher_;
  Index state_bytes_;
};

}  // namespace

std::unique_ptr<Backend> make_backend(std::string name, std::unique_ptr<const Launcher> launcher, Index state_bytes) {
  return std::make_unique<Tuned>(std::move(name), std::move(launcher), state_bytes);
}

}  // namespace sla2::kernels::cuda
