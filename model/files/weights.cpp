#include "model/files/weights.h"

#include "base/activity.h"

namespace sla2::model {
namespace {

bool is_fp8(const at::Tensor& tensor) { return c10::isFloat8Type(tensor.scalar_type()); }

}  // namespace

Weights::Weights(WeightIndex index) : index_(std::move(index)) {
  for (const auto& [name, tensor] : index_.stored()) tensors_[name] = map_tensor(tensor);
  for (const auto& [name, scale] : index_.scales()) scales_[name] = map_tensor(scale).to(at::kFloat);
}

at::Tensor Weights::value(const std::string& name) const {
  const std::string& stored_name = index_.stored_name(name);
  const at::Tensor& tensor = tensors_.at(stored_name);
  const auto scale = scales_.find(stored_name);
  if (scale == scales_.end()) return is_fp8(tensor) ? tensor.to(at::kFloat) : tensor;
  const at::Tensor factor = scale->second.numel() == 1 ? scale->second.reshape({}) : scale->second.reshape({-1, 1});
  return tensor.to(at::kFloat, /*non_blocking=*/false, /*copy=*/true).mul_(factor);
}

at::Tensor Weights::rows(const std::string& name, const at::Tensor& indices) const {
  const std::string& stored_name = index_.stored_name(name);
  const at::Tensor& tensor = tensors_.at(stored_name);
  const at::Tensor chosen = tensor.index_select(0, indices);
  const auto scale = scales_.find(stored_name);
  if (scale == scales_.end()) return is_fp8(tensor) ? chosen.to(at::kFloat) : chosen;
  return chosen.to(at::kFloat) * scale->second.reshape({-1, 1}).expand({tensor.size(0), 1}).index_select(0, indices);
}

at::Tensor Weights::take(const std::string& name) {
  at::Tensor result = value(name);
  tensors_.erase(index_.stored_name(name));
  return result;
}

void Weights::keep(const NamedShapes& shapes, at::Device device) {
  NamedTensors kept;
  for (const auto& [name, shape] : shapes) {
    const auto entry = tensors_.extract(index_.stored_name(name));
    kept[entry.key()] = entry.mapped().to(device);
    note_work();
  }
  tensors_ = std::move(kept);
  for (auto& [name, scale] : scales_) scale = scale.to(device);
}

}  // namespace sla2::model
