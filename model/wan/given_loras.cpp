#include "model/wan/given_loras.h"

#include <fmt/core.h>

#include "base/error.h"
#include "model/files/stored_lora.h"

namespace sla2::model {
namespace {

// A copy, since a product's rounding depends on alignment.
at::Tensor read(const IndexedTensor& stored) {
  return map_tensor(stored).to(at::kFloat, /*non_blocking=*/false, /*copy=*/true);
}

at::Tensor changed(at::Tensor value, const StoredChange& change, double strength) {
  if (change.difference) value = value.add(read(*change.difference).view_as(value), strength * change.difference_scale);
  if (!change.down) return value;
  const at::Tensor down = read(*change.down).flatten(1);
  const double scale =
      change.alpha ? read(*change.alpha).item<double>() / static_cast<double>(down.size(0)) : change.scale;
  return at::addmm(value.flatten(1), read(*change.up).flatten(1), down, 1, strength * scale).view_as(value);
}

}  // namespace

DitSource with_lora(const DitSource& dit, const std::filesystem::path& path, double strength) {
  return {dit.config, [=, changes = index_lora(path, dit.config)](const std::string& name) {
            const auto change = changes.find(name);
            if (change == changes.end()) return dit.take(name);
            at::Tensor value = changed(dit.take(name), change->second, strength);
            if (!value.isfinite().all().item<bool>())
              throw InputError(fmt::format("the LoRA {} makes {} NaN or infinite", path.string(), name));
            return value;
          }};
}

}  // namespace sla2::model
