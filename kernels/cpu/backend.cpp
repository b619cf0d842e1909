#include "kernels/cpu/backend.h"

#include <ATen/ATen.h>
#include <ATen/Parallel.h>

namespace sla2::kernels::cpu {
namespace {

/// Up to this length, a head's scratch memory is small enough for every thread to have its own.
constexpr Index kShortHead = 8192;

/// A head's place in tensors that start with [batch, heads].
struct Place {
  Index sample;
  Index head;

  Index offset(const at::Tensor& x) const { return sample * x.stride(0) + head * x.stride(1); }

  template <class T>
  const T* read(const at::Tensor& x) const {
    return x.const_data_ptr<T>() + offset(x);
  }
  /// Null for a result that is not wanted.
  template <class T>
  T* write(const at::Tensor& x) const {
    return x.defined() ? x.mutable_data_ptr<T>() + offset(x) : nullptr;
  }

  Source source(const at::Tensor& x) const {
    return {static_cast<const char*>(x.const_data_ptr()) + offset(x) * x.element_size(), element_of(x.scalar_type()),
            x.stride(2)};
  }
  Destination destination(const at::Tensor& x) const {
    return {static_cast<char*>(x.mutable_data_ptr()) + offset(x) * x.element_size(), element_of(x.scalar_type()),
            x.stride(2)};
  }
  HeadGradients destinations(const Gradients& d) const {
    return {destination(d.q), destination(d.k), destination(d.v), write<float>(d.alpha_logit)};
  }

  CentroidMixing mixing(const CentroidWeights& weights) const {
    return {weights.gain.accessor<float, 1>()[head], weights.bias.accessor<float, 1>()[head]};
  }
};

/// Calls work(steps, team, place) for each head of `x`. Threads take whole heads when those are short and share out
/// evenly, and otherwise work together on one head after another. The results are the same.
template <class Work>
void for_each_head(const Kernels& all, const at::Tensor& x, const Work& work) {
  const Kernels& kernels = all.serving(element_of(x.scalar_type()));
  const Steps& steps = x.size(3) == 64 ? kernels.heads_of_64 : kernels.heads_of_128;
  const Index heads = x.size(0) * x.size(1);
  const Index threads = all_threads(kernels).size();
  const auto run = [&](Index first, Index last, Index team_size) {
    Team team(team_size, Workspace::of_this_thread(), kernels.thread_setup);
    for (Index i = first; i < last; ++i) work(steps, team, Place{i / x.size(1), i % x.size(1)});
  };
  const Index whole = x.size(2) <= kShortHead ? heads - heads % threads : 0;
  at::parallel_for(0, whole, 1, [&](Index first, Index last) { run(first, last, 1); });
  run(whole, heads, threads);
}

/// The kernels take any strides but the channels'.
at::Tensor with_adjacent_channels(const at::Tensor& x) { return x.stride(-1) == 1 ? x : x.contiguous(); }

/// A per-head parameter as float32, repeated over the batch without a copy.
at::Tensor per_sample(const at::Tensor& parameter, Index batch) {
  std::vector<int64_t> shape = parameter.sizes().vec();
  shape.insert(shape.begin(), batch);
  return parameter.to(at::kFloat).contiguous().expand(shape);
}

at::Tensor new_output(at::IntArrayRef shape, at::ScalarType type) {
  at::Tensor x = at::empty(shape, type);
  prefer_huge_pages(x.mutable_data_ptr(), x.nbytes());
  return x;
}

SparseOutput new_sparse_output(const at::Tensor& q) {
  return {new_output(q.sizes(), at::kFloat), at::empty(q.sizes().slice(0, 3), at::kFloat)};
}

Gradients new_gradients(const Inputs& x, std::optional<at::IntArrayRef> logits = std::nullopt) {
  const auto like = [](const at::Tensor& input) { return new_output(input.sizes(), input.scalar_type()); };
  return {like(x.q), like(x.k), like(x.v), logits ? at::empty(*logits, at::kFloat) : at::Tensor()};
}

/// Inputs in the layout that the kernels read.
class Heads {
 public:
  explicit Heads(const Inputs& x)
      : x_{with_adjacent_channels(x.q),
           with_adjacent_channels(x.k),
           with_adjacent_channels(x.v),
           x.key_mean.contiguous(),
           {x.routing.blocks.contiguous(), x.routing.counts.contiguous()}} {}

  /// To the kernels, a few keys with a bias are a sequence all of whose blocks are kept.
  explicit Heads(const BiasedInputs& x)
      : Heads(Inputs{x.q, x.k, x.v, at::zeros({x.q.size(0), x.q.size(1), x.q.size(3)}, at::kFloat),
                     whole_routing(at::arange(key_blocks(x.k.size(2)), at::kInt)
                                       .expand({x.bias.size(0), x.bias.size(1), x.bias.size(2), -1}))}) {
    bias_ = x.bias.contiguous();
  }

  const Inputs& inputs() const { return x_; }

  Head at(Place place) const {
    return {.tokens = x_.q.size(2),
            .keys = x_.k.size(2),
            .q = place.source(x_.q),
            .k = place.source(x_.k),
            .v = place.source(x_.v),
            .key_mean = place.read<float>(x_.key_mean),
            .kept = place.read<int32_t>(x_.routing.blocks),
            .counts = place.read<int32_t>(x_.routing.counts),
            .width = x_.routing.blocks.size(3),
            .bias = bias_.defined() ? place.read<float>(bias_) : nullptr};
  }

 private:
  Inputs x_;
  at::Tensor bias_;
};

class Tuned final : public Backend {
 public:
  Tuned(std::string_view name, const Kernels& kernels) : name_(name), kernels_(kernels) {}

  std::string name() const override { return name_; }

  bool serves(at::Device device, int64_t head_dim, at::ScalarType /*type*/) const override {
    return device.is_cpu() && (head_dim == 64 || head_dim == 128);
  }

  at::ScalarType product_type(at::ScalarType type) const override {
    return &kernels_.serving(element_of(type)) == &kernels_ ? at::kFloat : at::kBFloat16;
  }

  at::Tensor route(const at::Tensor& q, const at::Tensor& k, const at::Tensor& proj_q, const at::Tensor& proj_k,
                   int64_t keep) const override {
    const at::Tensor queries = with_adjacent_channels(q);
    const at::Tensor keys = with_adjacent_channels(k);
    const at::Tensor query_weights = per_sample(proj_q, q.size(0));
    const at::Tensor key_weights = per_sample(proj_k, q.size(0));
    at::Tensor blocks = at::empty({q.size(0), q.size(1), query_blocks(q.size(2)), keep}, at::kInt);
    for_each_head(kernels_, q, [&](const Steps& steps, Team& team, Place place) {
      const RouterInputs inputs{q.size(2), place.source(queries), place.source(keys), place.read<float>(query_weights),
                                place.read<float>(key_weights)};
      steps.route(team, inputs, keep, place.write<int32_t>(blocks));
    });
    return blocks;
  }

  at::Tensor key_mean(const at::Tensor& k) const override {
    const at::Tensor keys = with_adjacent_channels(k);
    at::Tensor mean = at::empty({k.size(0), k.size(1), k.size(3)}, at::kFloat);
    for_each_head(kernels_, k, [&](const Steps& steps, Team& team, Place place) {
      steps.key_mean(team, place.source(keys), k.size(2), place.write<float>(mean));
    });
    return mean;
  }

  SparseOutput sparse(const Inputs& inputs, Quantization quantization) const override {
    return attend(Heads(inputs), quantization);
  }

  at::Tensor mix(const Inputs& inputs, const at::Tensor& sparse, const at::Tensor& alpha_logit) const override {
    const at::Tensor& q = inputs.q;
    const Heads heads(inputs);
    const at::Tensor values = sparse.contiguous();
    const at::Tensor logits = per_sample(alpha_logit, q.size(0));
    at::Tensor out = new_output(q.sizes(), q.scalar_type());
    for_each_head(kernels_, q, [&](const Steps& steps, Team& team, Place place) {
      steps.mix(team, heads.at(place), {place.read<float>(values), place.read<float>(logits)}, place.destination(out));
    });
    return out;
  }

  MixedOutput forward(const Inputs& inputs, const at::Tensor& alpha_logit, Quantization quantization,
                      bool keep_sparse) const override {
    const at::Tensor& q = inputs.q;
    const Heads heads(inputs);
    const at::Tensor logits = per_sample(alpha_logit, q.size(0));
    MixedOutput result{new_output(q.sizes(), q.scalar_type())};
    if (keep_sparse) result.sparse = new_output(q.sizes(), at::kFloat);
    for_each_head(kernels_, q, [&](const Steps& steps, Team& team, Place place) {
      steps.forward(team, heads.at(place), quantization, place.read<float>(logits), place.destination(result.out),
                    place.write<float>(result.sparse));
    });
    return result;
  }

  Gradients backward(const Inputs& inputs, const at::Tensor& sparse, const at::Tensor& alpha_logit,
                     const at::Tensor& grad) const override {
    const at::Tensor& q = inputs.q;
    const Heads heads(inputs);
    const at::Tensor values = sparse.contiguous();
    const at::Tensor logits = per_sample(alpha_logit, q.size(0));
    const at::Tensor d_out = with_adjacent_channels(grad);
    Gradients d = new_gradients(inputs, logits.sizes());
    for_each_head(kernels_, q, [&](const Steps& steps, Team& team, Place place) {
      steps.backward(team, heads.at(place), {place.read<float>(values), place.read<float>(logits)}, place.source(d_out),
                     place.destinations(d));
    });
    // One sample after another: the order of ATen's own sum depends on the threads.
    at::Tensor d_logit = at::zeros(alpha_logit.sizes(), at::kFloat);
    for (const at::Tensor& sample : d.alpha_logit.unbind()) d_logit += sample;
    d.alpha_logit = d_logit.to(alpha_logit.scalar_type());
    return d;
  }

  Gradients sparse_backward(const Inputs& inputs, const SparseOutput& grad) const override {
    return attend_backward(Heads(inputs), grad);
  }

  SparseOutput biased(const BiasedInputs& inputs) const override { return attend(Heads(inputs), Quantization::kNone); }

  Gradients biased_backward(const BiasedInputs& inputs, const SparseOutput& grad) const override {
    return attend_backward(Heads(inputs), grad);
  }

  CentroidOutput centroid(const Inputs& inputs, const CentroidWeights& weights, Quantization quantization,
                          bool keep_contrast) const override {
    const at::Tensor& q = inputs.q;
    const Heads heads(inputs);
    CentroidOutput result{new_output(q.sizes(), q.scalar_type())};
    if (keep_contrast) result.contrast = new_sparse_output(q);
    for_each_head(kernels_, q, [&](const Steps& steps, Team& team, Place place) {
      steps.centroid(team, heads.at(place), quantization, place.mixing(weights), place.destination(result.out),
                     {place.write<float>(result.contrast.values), place.write<float>(result.contrast.log_sum_exp)});
    });
    return result;
  }

  Gradients centroid_backward(const Inputs& inputs, const CentroidWeights& weights, const SparseOutput& contrast,
                              const at::Tensor& grad) const override {
    const at::Tensor& q = inputs.q;
    const Heads heads(inputs);
    const at::Tensor difference = contrast.values.contiguous();
    const at::Tensor margin = contrast.log_sum_exp.contiguous();
    const at::Tensor d_out = with_adjacent_channels(grad);
    Gradients d = new_gradients(inputs, margin.sizes());
    for_each_head(kernels_, q, [&](const Steps& steps, Team& team, Place place) {
      steps.centroid_backward(team, heads.at(place), place.mixing(weights),
                              {place.read<float>(difference), place.read<float>(margin)}, place.source(d_out),
                              place.destinations(d));
    });
    return d;
  }

 private:
  SparseOutput attend(const Heads& heads, Quantization quantization) const {
    const at::Tensor& q = heads.inputs().q;
    SparseOutput out = new_sparse_output(q);
    for_each_head(kernels_, q, [&](const Steps& steps, Team& team, Place place) {
      steps.sparse(team, heads.at(place), quantization, place.write<float>(out.values),
                   place.write<float>(out.log_sum_exp));
    });
    return out;
  }

  Gradients attend_backward(const Heads& heads, const SparseOutput& grad) const {
    const Inputs& x = heads.inputs();
    const at::Tensor d_values = with_adjacent_channels(grad.values);
    const at::Tensor d_log_sum_exp = grad.log_sum_exp.contiguous();
    Gradients d = new_gradients(x);
    d.q.zero_();
    for_each_head(kernels_, x.q, [&](const Steps& steps, Team& team, Place place) {
      steps.sparse_backward(team, heads.at(place), {place.source(d_values), place.read<float>(d_log_sum_exp)},
                            place.destinations(d));
    });
    return d;
  }

  std::string name_;
  const Kernels& kernels_;
};

}  // namespace

Element element_of(at::ScalarType type) {
  if (type == at::kFloat) return Element::kFloat32;
  return type == at::kHalf ? Element::kFloat16 : Element::kBFloat16;
}

Team all_threads(const Kernels& kernels) {
  return {at::in_parallel_region() ? 1 : at::get_num_threads(), Workspace::of_this_thread(), kernels.thread_setup};
}

std::unique_ptr<Backend> make_backend(std::string_view name, const Kernels& kernels) {
  return std::make_unique<Tuned>(name, kernels);
}

}  // namespace sla2::kernels::cpu
