#pragma once

#include "kernels/backend.h"

namespace sla2::kernels::composed {

/// The operator in stock ATen and float32, for any device and head size. It works on one head at a time.
const Backend& backend();

}  // namespace sla2::kernels::composed
