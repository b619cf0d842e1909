// The way from tensors to launches. Nothing here reads a tensor's values, so the host never waits for the GPU.

#include "kernels/norms/fused.h"

#include <ATen/ATen.h>
#include <torch/csrc/autograd/custom_function.h>

#include <bit>
#include <limits>

namespace sla2::kernels::fused {
namespace {

using at::Tensor;
using torch::autograd::AutogradContext;
using torch::autograd::variable_list;
namespace norms = cuda::norms;

/// The only way to give autograd a tensor that may be undefined.
using Optional = std::optional<Tensor>;

constexpr int64_t divide_up(int64_t count, int64_t size) { return (count + size - 1) / size; }

bool is_16_bits(at::ScalarType type) { return type == at::kBFloat16 || type == at::kHalf; }

/// Kernels count rows in 32 bits.
bool serves_sizes(const Tensor& x) {
  return x.numel() > 0 && x.size(2) % 2 == 0 && x.size(2) <= norms::kWidestRow &&
         x.size(0) * x.size(1) <= std::numeric_limits<int>::max() - cuda::kLanes * norms::kSummedRows;
}

bool starts_at_pair(const Tensor& x) {
  return reinterpret_cast<uintptr_t>(x.const_data_ptr()) % (2 * x.element_size()) == 0;
}

/// `x` as the kernels read it, which is usually as it is.
Tensor dense(const Tensor& x) {
  return !x.defined() || (x.is_contiguous() && starts_at_pair(x)) ? x : x.clone(at::MemoryFormat::Contiguous);
}

/// The same for a tensor that comes with its strides.
Tensor in_pairs(const Tensor& x) {
  const bool fits = starts_at_pair(x) && x.stride(-1) == 1 &&
                    std::ranges::all_of(x.strides().slice(0, x.dim() - 1), [](int64_t step) { return step % 2 == 0; });
  return fits ? x : x.clone(at::MemoryFormat::Contiguous);
}

/// The launches on tensors of one shape.
class Rows : public torch::CustomClassHolder {
 public:
  Rows(SharedKernels kernels, const Tensor& x, at::ScalarType narrow_type, double eps)
      : kernels_(std::move(kernels)), sizes_(x.sizes().vec()), narrow_type_(narrow_type), eps_(eps) {}

  const RowKernels& kernels() const { return *kernels_; }

  norms::RowShape shape() const {
    const auto members = static_cast<unsigned>(divide_up(sizes_[2] / 2, norms::kMemberPairs));
    const int64_t team =
        members <= cuda::kLanes ? std::bit_ceil(members) : divide_up(members, cuda::kLanes) * cuda::kLanes;
    return {static_cast<int>(sizes_[0]),
            static_cast<int>(sizes_[1]),
            static_cast<int>(sizes_[2] / 2),
            static_cast<int>(team),
            narrow_type_ == at::kHalf ? cuda::Element::kFloat16 : cuda::Element::kBFloat16,
            static_cast<float>(eps_)};
  }

  // New arrays, which are undefined unless they are wanted.

  Tensor wide(bool wanted) const { return make(wanted, sizes_, at::kFloat); }
  Tensor narrow(bool wanted) const { return make(wanted, sizes_, narrow_type_); }
  Tensor moments(bool wanted) const { return make(wanted, {sizes_[0], sizes_[1], 2}, at::kFloat); }
  Tensor partial_sums(bool wanted) const {
    return make(wanted, {sizes_[0], norms::summed_runs(shape().tokens), sizes_[2]}, at::kFloat);
  }

  void check_device(std::initializer_list<Tensor> tensors) const {
    for (const Tensor& x : tensors) {
      TORCH_CHECK_VALUE(!x.defined() || x.device() == kernels_->device(), "a norm on ", kernels_->device(),
                        " got a tensor of ", x.sizes(), " on ", x.device());
    }
  }

 private:
  Tensor make(bool wanted, at::IntArrayRef sizes, at::ScalarType type) const {
    return wanted ? at::empty(sizes, at::device(kernels_->device()).dtype(type)) : Tensor();
  }

  SharedKernels kernels_;
  std::vector<int64_t> sizes_;
  at::ScalarType narrow_type_;
  double eps_;
};

template <class T>
const T* read(const Tensor& x) {
  return x.defined() ? static_cast<const T*>(x.const_data_ptr()) : nullptr;
}

template <class T>
T* write(const Tensor& x) {
  return x.defined() ? static_cast<T*>(x.mutable_data_ptr()) : nullptr;
}

bool is_learned(const Tensor& x) { return x.defined() && x.requires_grad(); }

/// Leaves the backward pass its Rows, and which of `inputs` need a gradient.
void remember(AutogradContext* context, const c10::intrusive_ptr<Rows>& rows, std::initializer_list<Tensor> inputs) {
  c10::List<bool> learned;
  for (const Tensor& x : inputs) learned.push_back(is_learned(x));
  context->saved_data["rows"] = c10::IValue::make_capsule(rows);
  context->saved_data["learned"] = std::move(learned);
}

template <size_t kInputs>
std::pair<c10::intrusive_ptr<Rows>, std::array<bool, kInputs>> recall(AutogradContext* context) {
  TORCH_CHECK(!at::GradMode::is_enabled(), "the fused norms have no second derivative");
  return {c10::static_intrusive_pointer_cast<Rows>(context->saved_data["rows"].toCapsule()),
          context->saved_data["learned"].to<std::array<bool, kInputs>>()};
}

/// The vectors are [samples, 1, width] in float32.
struct AddNorm : torch::autograd::Function<AddNorm> {
  static variable_list forward(AutogradContext* context, const Tensor& x, const Optional& any_branch,
                               const Optional& any_gate, const Optional& any_weight, const Optional& any_bias,
                               const c10::intrusive_ptr<Rows>& rows) {
    const Tensor branch = any_branch.value_or(Tensor());
    const Tensor gate = any_gate.value_or(Tensor());
    const Tensor weight = any_weight.value_or(Tensor());
    const Tensor bias = any_bias.value_or(Tensor());
    rows->check_device({x, branch, gate, weight, bias});

    const Tensor added = rows->wide(branch.defined());
    const Tensor normed = rows->narrow(weight.defined());
    const Tensor moments = rows->moments(weight.defined());
    // A copy that dense() makes lasts until the launch has returned.
    rows->kernels().run(norms::AddNormArguments{rows->shape(), read<float>(dense(x)), read<uint16_t>(dense(branch)),
                                                read<float>(dense(gate)), read<float>(dense(weight)),
                                                read<float>(dense(bias)), write<float>(added), write<uint16_t>(normed),
                                                write<float>(moments)});

    const Tensor sum = branch.defined() ? added : x;
    remember(context, rows, {x, branch, gate, weight, bias});
    context->save_for_backward(
        {weight.defined() ? sum : Tensor(), moments, weight, gate, is_learned(gate) ? branch : Tensor()});
    context->set_materialize_grads(false);
    return weight.defined() ? variable_list{sum, normed} : variable_list{sum};
  }

  static variable_list backward(AutogradContext* context, const variable_list& upstream) {
    const auto [rows, learned] = recall<5>(context);
    const auto [of_x, of_branch, of_gate, of_weight, of_bias] = learned;
    const variable_list saved = context->get_saved_variables();
    const Tensor& d_sum = upstream[0];
    const Tensor d_normed = upstream.size() > 1 ? upstream[1] : Tensor();
    const bool normed = d_normed.defined();

    const Tensor d_x = rows->wide(of_x && normed);
    const Tensor d_branch = rows->narrow(of_branch);
    const Tensor d_gate = rows->partial_sums(of_gate);
    const Tensor d_weight = rows->partial_sums(of_weight && normed);
    const Tensor d_bias = rows->partial_sums(of_bias && normed);
    rows->kernels().run(norms::AddNormBackwardArguments{
        rows->shape(), read<float>(dense(d_sum)), read<uint16_t>(dense(d_normed)), read<float>(dense(saved[0])),
        read<float>(saved[1]), read<float>(dense(saved[2])), read<float>(dense(saved[3])),
        read<uint16_t>(dense(saved[4])), write<float>(d_x), write<uint16_t>(d_branch), write<float>(d_gate),
        write<float>(d_weight), write<float>(d_bias)});

    const auto total = [](const Tensor& partial) { return partial.defined() ? partial.sum(1, true) : partial; };
    return {normed ? d_x : d_sum, d_branch, total(d_gate), total(d_weight), total(d_bias), {}};
  }
};

/// `turns` is the rotation as pairs of floats.
struct NormalizeHeads : torch::autograd::Function<NormalizeHeads> {
  static Tensor forward(AutogradContext* context, const Tensor& x, const Tensor& weight, const Optional& any_turns,
                        int64_t heads, const c10::intrusive_ptr<Rows>& rows) {
    const Tensor turns = any_turns.value_or(Tensor());
    rows->check_device({x, weight, turns});
    const int64_t width = x.size(2);
    const int64_t head_dim = width / heads;
    Tensor out = at::empty_strided({x.size(0), heads, x.size(1), head_dim}, {x.size(1) * width, head_dim, width, 1},
                                   x.options());
    rows->kernels().run(
        norms::HeadNormArguments{inputs(*rows, dense(x), dense(weight), dense(turns), head_dim), write<uint16_t>(out)});
    remember(context, rows, {x, weight});
    context->save_for_backward({x, weight, turns});
    return out;
  }

  static variable_list backward(AutogradContext* context, const variable_list& upstream) {
    const auto [rows, learned] = recall<2>(context);
    const auto [of_x, of_weight] = learned;
    const variable_list saved = context->get_saved_variables();
    const Tensor d_out = in_pairs(upstream[0]);
    const Tensor d_x = rows->narrow(of_x);
    const Tensor d_weight = rows->partial_sums(of_weight);
    rows->kernels().run(norms::HeadNormBackwardArguments{
        inputs(*rows, dense(saved[0]), dense(saved[1]), dense(saved[2]), d_out.size(3)), read<uint16_t>(d_out),
        d_out.stride(0), d_out.stride(1), d_out.stride(2), write<uint16_t>(d_x), write<float>(d_weight)});
    return {d_x, of_weight ? d_weight.sum(at::IntArrayRef{0, 1}) : Tensor(), {}, {}, {}};
  }

 private:
  static norms::HeadNormInputs inputs(const Rows& rows, const Tensor& x, const Tensor& weight, const Tensor& turns,
                                      int64_t head_dim) {
    return {rows.shape(), read<uint16_t>(x), read<float>(weight), read<float>(turns), head_dim / 2};
  }
};

at::ScalarType narrow_type(const Branch& branch, const LayerNorm& norm) {
  return branch.values.defined() ? branch.values.scalar_type() : norm.type;
}

}  // namespace

bool serves(const Tensor& x, const Branch& branch, const LayerNorm& norm) {
  const at::ScalarType narrow = narrow_type(branch, norm);
  return serves_sizes(x) && x.scalar_type() == at::kFloat && is_16_bits(narrow) &&
         (norm.weight.defined() ? norm.type == narrow : branch.values.defined());
}

bool serves(const Tensor& x, const HeadNorm& norm) {
  return serves_sizes(x) && is_16_bits(x.scalar_type()) && x.size(2) / norm.heads % 2 == 0;
}

Stream add_and_norm(const SharedKernels& kernels, const Tensor& x, const Branch& branch, const LayerNorm& norm) {
  const auto of_each_sample = [&](const Tensor& vector, bool used) -> Optional {
    if (!used || !vector.defined()) return std::nullopt;
    return vector.to(at::kFloat).expand({x.size(0), 1, x.size(2)});
  };
  const bool adds = branch.values.defined();
  const bool normalizes = norm.weight.defined();
  const variable_list results =
      AddNorm::apply(x, adds ? Optional(branch.values) : std::nullopt, of_each_sample(branch.gate, adds),
                     of_each_sample(norm.weight, normalizes), of_each_sample(norm.bias, normalizes),
                     c10::make_intrusive<Rows>(kernels, x, narrow_type(branch, norm), norm.eps));
  return {results[0], normalizes ? results[1] : Tensor()};
}

Tensor normalize_heads(const SharedKernels& kernels, const Tensor& x, const HeadNorm& norm) {
  Optional turns;
  if (norm.rotation.defined()) turns = at::view_as_real(norm.rotation.detach().to(at::kComplexFloat));
  return NormalizeHeads::apply(x, norm.weight.to(at::kFloat), turns, norm.heads,
                               c10::make_intrusive<Rows>(kernels, x, x.scalar_type(), norm.eps));
}

}  // namespace sla2::kernels::fused
