#pragma once

#include <c10/core/Device.h>
#include <c10/core/ScalarType.h>

#include <string_view>

namespace sla2::device {

/// The type that a model computes in on `device`. `precision` is auto, fastest, float32 or bfloat16.
c10::ScalarType compute_type(std::string_view precision, c10::Device device);

}  // namespace sla2::device
