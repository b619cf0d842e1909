#pragma once

#include <ATen/ATen.h>

namespace sla2::model {

/// Whether the function below takes these: a kernel that is 3 frames deep, and 4 or 6 frames.
bool fits_time_winograd(const at::Tensor& frames, const at::Tensor& kernel);

/// at::conv3d of [1, channels, frames, height, width], centred in space and not padded in time. By Winograd's method
/// along time, 4 frames take 6 convolutions of a picture in place of 12, and 2 take 4 in place of 6. Channels lie last.
at::Tensor convolve_by_time_winograd(const at::Tensor& frames, const at::Tensor& kernel, const at::Tensor& bias);

}  // namespace sla2::model
