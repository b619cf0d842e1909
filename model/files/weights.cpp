#include "model/files/weights.h"

#include "base/activity.h"

namespace sla2::model {

at::Tensor ScaledTensor::widened() const {
  if (!scale.defined()) return c10::isFloat8Type(values.scalar_type()) ? values.to(at::kFloat) : values;
  const at::Tensor factor = scale.numel() == 1 ? scale.reshape({}) : scale.reshape({-1, 1});
  return values.to(at::kFloat, /*non_blocking=*/false, /*copy=*/true).mul_(factor);
}

Weights::Weights(WeightIndex index) : index_(std::move(index)) {
  for (const auto& [name, tensor] : index_.stored()) tensors_[name] = map_tensor(tensor);
  for (const auto& [name, scale] : index_.scales()) scales_[name] = map_tensor(scale).to(at::kFloat);
}

ScaledTensor Weights::stored(const std::string& name) const {
  const std::string& stored_name = index_.stored_name(name);
  return {tensors_.at(stored_name), scales_.contains(stored_name) ? scales_.at(stored_name) : at::Tensor()};
}

at::Tensor Weights::rows(const std::string& name, const at::Tensor& indices) const {
  const auto [values, scale] = stored(name);
  const bool has_one_for_each = scale.defined() && scale.numel() > 1;
  return ScaledTensor{values.index_select(0, indices), has_one_for_each ? scale.index_select(0, indices) : scale}
      .widened();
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
