#include "kernels/linear/int8_product.h"

#include <ATen/ATen.h>

#include "kernels/cpu/backend.h"

namespace sla2::kernels::int8 {
namespace {

using at::Tensor;
namespace norms = cuda::norms;

// cuBLASLt needs sides that are multiples of 8, and ATen gives it only more than 16 rows.
constexpr int64_t kSideMultiple = 8;
constexpr int64_t kFewestRows = 32;

norms::Number number_of(const Tensor& x) {
  if (x.scalar_type() == at::kFloat) return norms::Number::kFloat32;
  return x.scalar_type() == at::kHalf ? norms::Number::kFloat16 : norms::Number::kBFloat16;
}

bool serves(const fused::RowKernels* kernels, const Tensor& rows) {
  return kernels != nullptr && rows.size(1) % kSideMultiple == 0;
}

// As the kernels read it.
Tensor dense(const Tensor& x) {
  const bool is_aligned = reinterpret_cast<uintptr_t>(x.const_data_ptr()) % (2 * sizeof(float)) == 0;
  return x.is_contiguous() && is_aligned ? x : x.clone(at::MemoryFormat::Contiguous);
}

Tensor padded(const Tensor& codes, int64_t rows) {
  const int64_t columns = (kSideMultiple - codes.size(1) % kSideMultiple) % kSideMultiple;
  if (rows <= codes.size(0) && columns == 0) return codes;
  return at::constant_pad_nd(codes, {0, columns, 0, std::max<int64_t>(rows - codes.size(0), 0)});
}

Tensor sums_of(const Tensor& left, const Tensor& right) {
  const int64_t outputs = (right.size(0) + kSideMultiple - 1) / kSideMultiple * kSideMultiple;
  const Tensor sums = at::_int_mm(padded(left, kFewestRows), padded(right, outputs).t());
  return sums.narrow(0, 0, left.size(0)).narrow(1, 0, right.size(0)).contiguous();
}

Tensor offsets_of(const LinearWeights& layer) {
  return layer.bias.defined() ? dense(layer.bias.to(at::kFloat))
                              : at::zeros({layer.weight.size(0)}, layer.weight.options().dtype(at::kFloat));
}

// It points into both tensors.
cpu::ByteLayer byte_layer(const Tensor& weight, const Tensor& offsets) {
  return {weight.size(1), weight.size(0), cpu::element_of(weight.scalar_type()), weight.const_data_ptr(),
          offsets.const_data_ptr<float>()};
}

}  // namespace

Rounded round_rows(const fused::RowKernels* kernels, const Tensor& x) {
  if (!serves(kernels, x)) {
    const Tensor wide = x.to(at::kFloat);
    const Tensor most = wide.abs().amax(1).clamp_min(norms::kLeastMagnitude);
    const Tensor inverse = at::full_like(most, norms::kLargestCode).div_(most);
    return {(wide * inverse.unsqueeze(1)).round_().nan_to_num_().to(at::kChar).contiguous(),
            most * (1 / norms::kLargestCode)};
  }
  const Tensor rows = dense(x);
  Rounded rounded{at::empty(x.sizes(), x.options().dtype(at::kChar)),
                  at::empty({x.size(0)}, x.options().dtype(at::kFloat))};
  kernels->run(norms::RoundRowsArguments{x.size(0), x.size(1), number_of(x), rows.const_data_ptr(),
                                         rounded.codes.mutable_data_ptr<int8_t>(),
                                         rounded.scales.mutable_data_ptr<float>()});
  return rounded;
}

void scale_sums(const fused::RowKernels* kernels, const Tensor& sums, const Tensor& row_scales,
                const Tensor& column_scales, const Tensor& bias, const Tensor& out) {
  if (!serves(kernels, out)) {
    out.copy_(sums.to(at::kFloat).mul_(row_scales.unsqueeze(1)).mul_(column_scales).add_(bias));
    return;
  }
  kernels->run(norms::ScaleSumsArguments{.rows = out.size(0),
                                         .width = out.size(1),
                                         .number = number_of(out),
                                         .sums = sums.const_data_ptr<int32_t>(),
                                         .row_scales = row_scales.const_data_ptr<float>(),
                                         .column_scales = column_scales.const_data_ptr<float>(),
                                         .bias = bias.const_data_ptr<float>(),
                                         .out = out.mutable_data_ptr()});
}

Tensor product(const fused::RowKernels* kernels, const Tensor& x, const Tensor& weight, const Tensor& bias) {
  const int64_t rows = x.size(0);
  Tensor out = at::empty({rows, weight.size(0)}, x.options());
  if (out.numel() == 0) return out;
  const Tensor offsets = offsets_of({weight, bias});
  if (const cpu::Kernels* own = kernels != nullptr ? kernels->own_products() : nullptr) {
    cpu::Team team = cpu::all_threads(*own);
    own->byte_linear(team, {rows, cpu::element_of(x.scalar_type()), x.contiguous().const_data_ptr(),
                            byte_layer(weight.contiguous(), offsets), out.mutable_data_ptr()});
    return out;
  }
  const Rounded left = round_rows(kernels, x);
  const Rounded right = round_rows(kernels, weight);
  // The sums are twice as large as a 16-bit result, so only a run of them exists at a time.
  const int64_t run = x.is_cpu() ? 1024 : 8192;
  for (int64_t first = 0; first < rows; first += run) {
    const auto own = [&](const Tensor& all) { return all.slice(0, first, first + run); };
    scale_sums(kernels, sums_of(own(left.codes), right.codes), own(left.scales), right.scales, offsets, own(out));
  }
  return out;
}

Tensor feed_forward(const fused::RowKernels& kernels, const Tensor& x, const LinearWeights& widen,
                    const LinearWeights& narrow) {
  Tensor out = at::empty({x.size(0), narrow.weight.size(0)}, x.options());
  const cpu::Kernels& own = *kernels.own_products();
  cpu::Team team = cpu::all_threads(own);
  // The temporary tensors last until the kernel has returned.
  own.feed_forward(team, {x.size(0), cpu::element_of(x.scalar_type()), x.contiguous().const_data_ptr(),
                          byte_layer(widen.weight.contiguous(), offsets_of(widen)),
                          byte_layer(narrow.weight.contiguous(), offsets_of(narrow)), out.mutable_data_ptr()});
  return out;
}

}  // namespace sla2::kernels::int8
