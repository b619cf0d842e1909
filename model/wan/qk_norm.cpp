#include "model/wan/qk_norm.h"

#include <ATen/Parallel.h>
#include <torch/csrc/autograd/custom_function.h>

#include <algorithm>
#include <cmath>

namespace sla2::model {
namespace {

using torch::autograd::AutogradContext;
using torch::autograd::variable_list;

// The weight's gradient is summed in pieces of this many rows, so that it does not depend on the number of threads.
constexpr int64_t kPieceRows = 128;

// The arithmetic of one row. The tensors are contiguous, and `rotation` is real: [tokens, head_dim].
class Rows {
 public:
  Rows(const at::Tensor& x, const at::Tensor& weight, const at::Tensor& rotation, double eps)
      : x_(x.const_data_ptr<float>()),
        weight_(weight.const_data_ptr<float>()),
        rotation_(rotation.numel() > 0 ? rotation.const_data_ptr<float>() : nullptr),
        tokens_(x.size(1)),
        dim_(x.size(2)),
        head_dim_(rotation.size(-1)),
        eps_(static_cast<float>(eps)) {}

  void forward(int64_t row, float* __restrict out) const {
    const float* const x = x_ + row * dim_;
    const float scale = inverse_rms(x);
#pragma omp simd
    for (int64_t i = 0; i < dim_; ++i) out[i] = x[i] * scale * weight_[i];
    rotate(row, 1, out);
  }

  // `gradient` comes in as the output's and leaves as the input's. The weight's is added to.
  void backward(int64_t row, float* __restrict gradient, float* __restrict weight_gradient) const {
    const float* const x = x_ + row * dim_;
    const float scale = inverse_rms(x);
    rotate(row, -1, gradient);
#pragma omp simd
    for (int64_t i = 0; i < dim_; ++i) {
      weight_gradient[i] += gradient[i] * x[i] * scale;
      gradient[i] *= weight_[i];
    }
    const float along = mean_product(gradient, x) * scale * scale;
#pragma omp simd
    for (int64_t i = 0; i < dim_; ++i) gradient[i] = (gradient[i] - x[i] * along) * scale;
  }

 private:
  float mean_product(const float* left, const float* right) const {
    float sum = 0;
#pragma omp simd reduction(+ : sum)
    for (int64_t i = 0; i < dim_; ++i) sum += left[i] * right[i];
    return sum / static_cast<float>(dim_);
  }

  float inverse_rms(const float* x) const { return 1 / std::sqrt(mean_product(x, x) + eps_); }

  void rotate(int64_t row, float direction, float* __restrict values) const {
    if (rotation_ == nullptr) return;
    const float* const turns = rotation_ + row % tokens_ * head_dim_;
    for (float* head = values; head != values + dim_; head += head_dim_) {
#pragma omp simd
      for (int64_t i = 0; i < head_dim_; i += 2) {
        const float sine = turns[i + 1] * direction;
        const float real = head[i] * turns[i] - head[i + 1] * sine;
        head[i + 1] = head[i] * sine + head[i + 1] * turns[i];
        head[i] = real;
      }
    }
  }

  const float* x_;
  const float* weight_;
  const float* rotation_;
  int64_t tokens_;
  int64_t dim_;
  int64_t head_dim_;
  float eps_;
};

struct Fused : torch::autograd::Function<Fused> {
  static at::Tensor forward(AutogradContext* context, const at::Tensor& x, const at::Tensor& weight,
                            const at::Tensor& rotation, double eps) {
    context->save_for_backward({x, weight, rotation});
    context->saved_data["eps"] = eps;
    const Rows rows(x, weight, rotation, eps);
    at::Tensor result = at::empty(x.sizes(), x.options());
    float* const out = result.mutable_data_ptr<float>();
    const int64_t dim = x.size(2);
    at::parallel_for(0, x.numel() / dim, kPieceRows, [&](int64_t first, int64_t end) {
      for (int64_t row = first; row < end; ++row) rows.forward(row, out + row * dim);
    });
    return result;
  }

  static variable_list backward(AutogradContext* context, const variable_list& upstream) {
    TORCH_CHECK(!at::GradMode::is_enabled(), "normalize_and_rotate has no second derivative");
    const variable_list saved = context->get_saved_variables();
    const Rows rows(saved[0], saved[1], saved[2], context->saved_data["eps"].toDouble());
    const int64_t dim = saved[0].size(2);
    const int64_t count = saved[0].numel() / dim;
    const at::Tensor gradient = upstream[0].clone(at::MemoryFormat::Contiguous);
    const at::Tensor pieces = at::zeros({(count + kPieceRows - 1) / kPieceRows, dim}, gradient.options());
    float* const gradients = gradient.mutable_data_ptr<float>();
    float* const sums = pieces.mutable_data_ptr<float>();
    at::parallel_for(0, pieces.size(0), 1, [&](int64_t first, int64_t end) {
      for (int64_t row = first * kPieceRows; row < std::min(end * kPieceRows, count); ++row) {
        rows.backward(row, gradients + row * dim, sums + row / kPieceRows * dim);
      }
    });
    return {gradient, pieces.sum(0), {}, {}};
  }
};

}  // namespace

at::Tensor normalize_and_rotate(const at::Tensor& x, const kernels::HeadNorm& norm) {
  if (!x.is_cpu() || x.scalar_type() != at::kFloat) return kernels::normalize_heads(x, norm);
  kernels::check_head_norm(x, norm);
  const at::Tensor turns = norm.rotation.defined() ? at::view_as_real(norm.rotation).flatten(1) : at::empty({0});
  const at::Tensor rows =
      Fused::apply(x.contiguous(), norm.weight.to(at::kFloat).contiguous(), turns.contiguous(), norm.eps);
  return rows.unflatten(2, {norm.heads, -1}).transpose(1, 2);
}

}  // namespace sla2::model
