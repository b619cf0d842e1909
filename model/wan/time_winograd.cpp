#include "model/wan/time_winograd.h"

namespace sla2::model {
namespace {

constexpr int64_t kTaps = 3;

// [points, terms]: evaluates a polynomial at each point, of which the last is infinity. These points round little.
at::Tensor evaluation(int64_t points, int64_t terms) {
  const at::Tensor finite = at::tensor({1.0, 0.0, -1.0, 0.5, -2.0}, at::kDouble).narrow(0, 0, points - 1);
  return at::cat({at::vander(finite, terms, /*increasing=*/true), at::eye(terms, at::kDouble).slice(0, -1)});
}

}  // namespace

bool fits_time_winograd(const at::Tensor& frames, const at::Tensor& kernel) {
  return kernel.size(2) == kTaps && (frames.size(2) == 4 || frames.size(2) == 6);
}

at::Tensor convolve_by_time_winograd(const at::Tensor& frames, const at::Tensor& kernel, const at::Tensor& bias) {
  const int64_t points = frames.size(2);
  // Gives [matrix rows, channels, height, width] from [matrix columns, height, width, channels].
  const auto mixed = [](const at::Tensor& matrix, const at::Tensor& pictures) {
    return at::tensordot(matrix.to(pictures.options()), pictures, 1, 0).movedim(-1, -3);
  };
  const at::Tensor kernels = mixed(evaluation(points, kTaps), kernel.permute({2, 0, 3, 4, 1}));
  const at::Tensor products = at::empty({points, frames.size(3), frames.size(4), kernel.size(0)}, frames.options());
  {
    const at::Tensor inputs = mixed(at::linalg_inv(evaluation(points, points)).t(), frames[0].permute({1, 2, 3, 0}));
    for (int64_t point = 0; point < points; ++point) {
      // Every frame has the product at 1 once, so that takes the bias.
      const at::Tensor product =
          at::conv2d(inputs.narrow(0, point, 1), kernels[point], point == 0 ? bias : at::Tensor(),
                     /*stride=*/1, {kernel.size(3) / 2, kernel.size(4) / 2});
      products[point].copy_(product[0].permute({1, 2, 0}));
    }
  }
  return mixed(evaluation(points, points - kTaps + 1).t(), products).unsqueeze(0).transpose(1, 2);
}

}  // namespace sla2::model
