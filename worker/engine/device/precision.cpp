#include "worker/engine/device/precision.h"

#include "kernels/selection.h"

namespace sla2::device {

c10::ScalarType compute_type(std::string_view precision, c10::Device device) {
  if (precision == "float32") return c10::kFloat;
  if (precision == "bfloat16" || !device.is_cpu()) return c10::kBFloat16;
  if (precision == "auto") return c10::kFloat;
  // The kernels multiply in bfloat16 on just those processors where the linear layers gain by it too.
  constexpr int64_t kWanHeadDim = 128;
  return kernels::select_backend(device, kWanHeadDim, c10::kBFloat16).product_type(c10::kBFloat16);
}

}  // namespace sla2::device
