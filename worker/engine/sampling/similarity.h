#pragma once

#include <ATen/core/Tensor.h>

// Both take two videos of [3, frames, height, width] in -1..1, with sides of at least 11.
namespace sla2::sample {

/// In dB, from the mean squared error of the whole video, and at most 100.
double psnr(const at::Tensor& video, const at::Tensor& reference);

/// The structural similarity of Wang et al. (2004), with their Gaussian window, averaged over frames and colours.
double ssim(const at::Tensor& video, const at::Tensor& reference);

}  // namespace sla2::sample
