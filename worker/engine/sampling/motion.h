#pragma once

#include <ATen/core/Tensor.h>

#include "sla2/v1/report.pb.h"

// A video is [3, frames, height, width] in -1..1. docs/comparing.md defines the figures.
namespace sla2::sample {

/// [2, spans of time, rows, columns]: the velocity of each part of the picture, to the right and down, in pixels a
/// frame. Empty for a video of one frame.
at::Tensor flow_of(const at::Tensor& video);

v1::Motion motion_of(const at::Tensor& video, const at::Tensor& flow);

/// From -1 to 1. Two flows that stand still agree.
double flow_agreement(const at::Tensor& flow, const at::Tensor& reference);

}  // namespace sla2::sample
