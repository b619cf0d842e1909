// The way from tensors to launches. Nothing here reads a tensor's values, so the host never waits for the GPU.

#include "kernels/cuda/backend.h"

#include <ATen/ATen.h>

#include <limits>

#include "kernels/composed/backend.h"
#include "kernels/numerics.h"

namespace sla2::kernels::cuda {
namespace {

using at::Tensor;

constexpr Index kAlignment = 16;

constexpr Index divide_up(Index count, Index size) { return (count + size - 1) / size; }

float* floats_of(const Tensor& x) { return static_cast<float*>(x.mutable_data_ptr()); }

bool starts_aligned(const Tensor& x) { return reinterpret_cast<uintptr_t>(x.const_data_ptr()) % kAlignment == 0; }

/// `x` as a Source needs it, which is usually as it is.
Tensor as_source(const Tensor& x) {
  bool fits = starts_aligned(x) && x.stride(3) == 1;
  for (int axis = 0; axis < 3; ++axis) {
    fits = fits && (x.size(axis) == 1 || x.stride(axis) * x.element_size() % kAlignment == 0);
  }
  return fits ? x : x.clone(at::MemoryFormat::Contiguous);
}

/// [batch, heads, ...] as a contiguous and aligned [all heads, ...].
Tensor by_head(const Tensor& x) {
  return (x.is_contiguous() && starts_aligned(x) ? x : x.clone(at::MemoryFormat::Contiguous)).flatten(0, 1);
}

/// Some of the heads of a call, counted batch after batch, and the launches on them.
class Heads {
 public:
  /// All heads of `x`.
  Heads(const Launcher& launcher, const Tensor& x) : launcher_(launcher), options_(x.options()), dim_(x.size(3)) {
    // Kernels count tokens, warps and thread blocks in 32 bits. No GPU has the memory to get near this.
    TORCH_CHECK_VALUE(x.size(0) * x.size(1) * (x.size(2) + 1024) <= std::numeric_limits<int>::max(),
                      "sla2.attention: the cuda kernels take fewer than 2^31 tokens in all, but q is ", x.sizes());
    const Index tokens = x.size(2);
    shape_ = {static_cast<int>(x.size(0) * x.size(1)), static_cast<int>(tokens), static_cast<int>(query_blocks(tokens)),
              static_cast<int>(key_blocks(tokens)),
              x.scalar_type() == at::kHalf ? Element::kFloat16 : Element::kBFloat16};
  }

  std::vector<Heads> split(Index most) const {
    std::vector<Heads> parts;
    for (Index first = 0; first < shape_.heads; first += most) {
      Heads& part = parts.emplace_back(*this);
      part.first_ = static_cast<int>(first);
      part.shape_.heads = static_cast<int>(std::min(most, shape_.heads - first));
    }
    return parts;
  }

  const Shape& shape() const { return shape_; }
  int dim() const { return dim_; }
  size_t element() const { return static_cast<size_t>(shape_.element); }
  const Kernels& common_kernels() const { return launcher_.kernels(); }
  const HeadKernels& kernels() const {
    return dim_ == 64 ? common_kernels().heads_of_64 : common_kernels().heads_of_128;
  }

  /// [these heads, each...], not yet written.
  Tensor make(std::vector<int64_t> each, at::ScalarType type = at::kFloat) const {
    each.insert(each.begin(), shape_.heads);
    return at::empty(each, options_.dtype(type));
  }

  /// These heads' part of a contiguous [all heads, ...].
  template <class T>
  const T* read(const Tensor& x) const {
    return static_cast<const T*>(x.const_data_ptr()) + first_ * x.stride(0);
  }
  template <class T>
  T* write(const Tensor& x) const {
    return static_cast<T*>(x.mutable_data_ptr()) + first_ * x.stride(0);
  }

  Source source(const Tensor& x) const {
    return {static_cast<const uint16_t*>(x.const_data_ptr()),
            x.stride(0),
            x.stride(1),
            x.stride(2),
            static_cast<int>(x.size(1)),
            first_};
  }

  /// Launches `warps` warps for each head, in thread blocks of `threads`, or else of the most that the kernel takes.
  template <class Arguments>
  void launch_warps(const Kernel<Arguments>& kernel, Index warps, const std::type_identity_t<Arguments>& arguments,
                    int threads = 0) const {
    if (threads == 0) threads = kernel.threads;
    launcher_.launch(kernel, static_cast<int>(divide_up(shape_.heads * warps * kLanes, threads)), threads, &arguments);
  }

  /// Launches `blocks` thread blocks for each head.
  template <class Arguments>
  void launch_blocks(const Kernel<Arguments>& kernel, Index blocks,
                     const std::type_identity_t<Arguments>& arguments) const {
    launch_warps(kernel, blocks * (kernel.threads / kLanes), arguments);
  }

  /// [heads, blocks, dim]. `x` is from as_source.
  Tensor pool(const Tensor& x, int block_size, Pooling pooling) const {
    const Index blocks = divide_up(shape_.tokens, block_size);
    Tensor pooled = make({blocks, dim_});
    launch_warps(kernels().pool, blocks, {shape_, source(x), block_size, pooling, floats_of(pooled)});
    return pooled;
  }

  /// The mean over tokens: [heads, dim].
  Tensor mean(const Tensor& x) const {
    return pool(x, kKeyRows, Pooling::kSumFromFirst).sum(1).div_(shape_.tokens).add_(x.select(2, 0).flatten(0, 1));
  }

  /// Turns the sums of blocks into their means, in place.
  Tensor to_means(const Tensor& sums, Index block_size) const {
    const Index last = sums.size(1) - 1;
    sums.narrow(1, 0, last).div_(block_size);
    sums.select(1, last).div_(shape_.tokens - last * block_size);
    return sums;
  }

 private:
  const Launcher& launcher_;
  at::TensorOptions options_;
  int dim_;
  Shape shape_{};
  int first_ = 0;
};

/// Lists, and the mask that says the same, for all heads.
struct ListTensors {
  Tensor entries, counts, marks;
  bool of_key_blocks = false;

  Lists of(const Heads& heads) const {
    return {heads.read<int32_t>(entries), heads.read<int32_t>(counts), entries.size(2)};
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

  /// [all heads, query blocks].
  Tensor logits(const Tensor& alpha_logit) const {
    return by_head(alpha_logit.to(at::kFloat).expand({q.size(0), -1, -1}));
  }

  /// Computes a state for each block, and gives for each list the sum of those that it does not name.
  static Tensor unlisted_states(const Heads& heads, StateArguments arguments, const ListTensors& lists) {
    const Shape& shape = heads.shape();
    const int floats = state_floats(heads.dim());
    const int state_count = lists.of_key_blocks ? shape.query_blocks : shape.key_blocks;
    const int list_count = lists.of_key_blocks ? shape.key_blocks : shape.query_blocks;
    const Tensor states = heads.make({state_count, floats});
    arguments.states = floats_of(states);
    heads.launch_blocks(heads.kernels().block_states, state_count, arguments);

    Tensor sums = heads.make({list_count, floats});
    const auto& kernel = heads.common_kernels().sum_unlisted;
    const int warps = std::min(kernel.threads / kLanes, shape.query_blocks);
    heads.launch_warps(kernel, Index{warps} * (floats / kLanes),
                       {.floats = floats,
                        .state_count = state_count,
                        .list_count = list_count,
                        .states = arguments.states,
                        .lists = lists.of(heads),
                        .marks = heads.read<uint8_t>(lists.marks),
                        .marks_per_list = lists.of_key_blocks ? 1 : shape.key_blocks,
                        .marks_per_state = lists.of_key_blocks ? shape.key_blocks : 1,
                        .sums = floats_of(sums)},
                       warps * kLanes);
    return sums;
  }

  /// H and Z of each query block.
  Tensor unkept_states(const Heads& heads) const {
    return unlisted_states(
        heads, {heads.shape(), heads.source(k), heads.source(v), kKeyRows, heads.read<float>(key_mean)}, kept);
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
    ForwardArguments arguments{
        .problem = call.problem(all), .values = all.write<float>(values), .log_sum_exp = all.write<float>(log_sum_exp)};
    const Index strips = Index{shape.query_blocks} * (kQueryRows / kStripRows);
    if (quantization == Quantization::kNone) {
      all.launch_warps(all.kernels().forward.at(all.element()), strips, arguments);
    } else {
      const bool fp8 = quantization == Quantization::kFp8;
      const Tensor magnitudes = all.pool(call.v, kKeyRows, Pooling::kMagnitude).amax(1).clamp_min_(kLeastMagnitude);
      const Tensor steps = magnitudes / (fp8 ? kFp8ValueRange : kInt8Range);
      const Tensor scales = steps.reciprocal();
      const Tensor quantized = all.make({shape.key_blocks, quantized_block_bytes(all.dim())}, at::kByte);
      all.launch_blocks(all.kernels().quantize, shape.key_blocks,
                        {arguments.problem, quantization, all.read<float>(scales), all.write<uint8_t>(quantized)});
      arguments.quantized = all.read<uint8_t>(quantized);
      arguments.value_steps = all.read<float>(steps);
      all.launch_warps(fp8 ? all.kernels().forward_fp8 : all.kernels().forward_int8, strips, arguments);
    }
    return {by_sample(values, inputs.q), by_sample(log_sum_exp, inputs.q)};
  }

  Tensor mix(const Inputs& inputs, const Tensor& sparse, const Tensor& alpha_logit) const override {
    const Call call(*launcher_, inputs);
    const Tensor values = by_head(sparse);
    const Tensor logits = call.logits(alpha_logit);
    Tensor out = at::empty(inputs.q.sizes(), inputs.q.options());
    for (const Heads& heads : groups(call.all)) {
      const Tensor states = call.unkept_states(heads);
      const MixInputs mixed{call.problem(heads), floats_of(states), heads.read<float>(values),
                            heads.read<float>(logits)};
      heads.launch_blocks(heads.kernels().mix, heads.shape().query_blocks,
                          {mixed, heads.write<uint16_t>(out.flatten(0, 1))});
    }
    return out;
  }

  Gradients backward(const Inputs& inputs, const Tensor& sparse, const Tensor& alpha_logit,
                     const Tensor& grad) const override {
    const Call call(*launcher_, inputs);
    const Heads& all = call.all;
    const Shape& shape = all.shape();
    const ListTensors keepers = call.keepers();
    const Tensor d_out = as_source(grad);
    const auto like_q = [&] { return at::empty(inputs.q.sizes(), inputs.q.options()); };
    Gradients d{like_q(), like_q(), like_q(), all.make({shape.query_blocks, kQueryRows / kStripRows})};
    const Tensor shares = mix_backward(call, keepers, by_head(sparse), call.logits(alpha_logit), d_out, d);
    d.alpha_logit = by_sample(d.alpha_logit, grad).sum(at::IntArrayRef{0, 3}).to(alpha_logit.scalar_type());
    add_sparse_gradients(call, keepers, {d_out, {}}, shares, d);
    return d;
  }

  Gradients sparse_backward(const Inputs& inputs, const SparseOutput& grad) const override {
    const Call call(*launcher_, inputs);
    const auto zeros = [&] { return at::zeros(inputs.q.sizes(), inputs.q.options()); };
    Gradients d{zeros(), zeros(), zeros()};
    const Tensor shares = call.all.make({call.all.shape().query_blocks, kQueryBlock}).fill_(1);
    add_sparse_gradients(call, call.keepers(), {as_source(grad.values.to(inputs.q.scalar_type())), grad.log_sum_exp},
                         shares, d);
    return d;
  }

  // With so few keys these are large plain products, which cuBLAS does well.
  SparseOutput biased(const BiasedInputs& inputs) const override { return composed::backend().biased(inputs); }
  Gradients biased_backward(const BiasedInputs& inputs, const SparseOutput& grad) const override {
    return composed::backend().biased_backward(inputs, grad);
  }

 private:
  /// grad.values is from as_source, in the inputs' type. grad.log_sum_exp may be absent.
  static void add_sparse_gradients(const Call& call, const ListTensors& keepers, const SparseOutput& grad,
                                   const Tensor& shares, const Gradients& d) {
    const Heads& all = call.all;
    const Shape& shape = all.shape();
    // The values' part of dK has no mean, since adding one vector to every key changes no softmax.
    const Tensor d_k_mean = all.mean(d.k);
    Tensor d_log_sum_exp;
    if (grad.log_sum_exp.defined()) {
      const Tensor d_k_sum = (grad.log_sum_exp.unsqueeze(3) * call.q).sum(2) / std::sqrt(all.dim());
      d_k_mean.add_(d_k_sum.flatten(0, 1) / shape.tokens);
      d_log_sum_exp =
          by_head(at::constant_pad_nd(grad.log_sum_exp, {0, shape.query_blocks * kQueryBlock - shape.tokens}));
    }

    const Tensor terms = all.make({shape.query_blocks, kSoftmaxTerms * kQueryBlock});
    all.launch_blocks(all.kernels().query_backward.at(all.element()), shape.query_blocks,
                      {call.problem(all), all.source(grad.values), all.read<float>(shares),
                       d_log_sum_exp.defined() ? all.read<float>(d_log_sum_exp) : nullptr, all.write<float>(terms),
                       all.write<uint16_t>(d.q)});
    // Some key blocks are kept by nearly every query block. Started late, they would run on alone.
    const Tensor order = keepers.counts.flatten().argsort(/*stable=*/true, 0, /*descending=*/true);
    all.launch_blocks(
        all.kernels().key_backward.at(all.element()), shape.key_blocks,
        {call.problem(all), all.source(grad.values), keepers.of(all), all.read<int64_t>(order), all.read<float>(terms),
         all.read<float>(d_k_mean), all.write<uint16_t>(d.k), all.write<uint16_t>(d.v)});
  }

  /// [all heads, ...] as [batch, heads, ...].
  static Tensor by_sample(const Tensor& x, const Tensor& like) { return x.unflatten(0, {like.size(0), like.size(1)}); }

  std::vector<Heads> groups(const Heads& all) const {
    const Index of_head = Index{4} * state_floats(all.dim()) * (all.shape().query_blocks + all.shape().key_blocks);
    return all.split(std::max<Index>(1, state_bytes_ / of_head));
  }

  /// Fills `d` with the linear branch's gradients, and gives the sparse branch's share of each query.
  Tensor mix_backward(const Call& call, const ListTensors& keepers, const Tensor& sparse, const Tensor& logits,
                      const Tensor& d_out, const Gradients& d) const {
    const auto per_query = [&] { return call.all.make({call.all.shape().query_blocks, kQueryBlock}); };
    Tensor shares = per_query();
    const Tensor gains = per_query();
    const Tensor z_factors = per_query();
    for (const Heads& heads : groups(call.all)) {
      const Shape& shape = heads.shape();
      const Problem problem = call.problem(heads);
      const auto part_of = [&](const Tensor& x) { return heads.write<uint16_t>(x.flatten(0, 1)); };
      Tensor states = call.unkept_states(heads);
      const MixInputs mixed{problem, floats_of(states), heads.read<float>(sparse), heads.read<float>(logits)};
      heads.launch_blocks(
          heads.kernels().query_mix_backward, shape.query_blocks,
          {mixed, heads.source(d_out), part_of(d.q), heads.write<float>(shares), heads.write<float>(gains),
           heads.write<float>(z_factors), heads.write<float>(d.alpha_logit)});
      states.reset();
      states = Call::unlisted_states(heads,
                                     {shape, problem.q, heads.source(d_out), kQueryRows, /*centre=*/nullptr,
                                      heads.read<float>(gains), heads.read<float>(z_factors)},
                                     keepers);
      heads.launch_blocks(heads.kernels().key_mix_backward, shape.key_blocks,
                          {problem, floats_of(states), part_of(d.k), part_of(d.v)});
    }
    return shares;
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
