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
  return {tensors_.at(stored_name).to(device_), scales_.contains(stored_name) ? scales_.at(stored_name) : at::Tensor()};
}

at::Tensor Weights::rows(const std::string& name, const at::Tensor& indices) const {
  const std::string& stored_name = index_.stored_name(name);
  const auto pick = [&](const at::Tensor& all) { return all.index_select(0, indices.to(all.device())).to(device_); };
  const at::Tensor scale = scales_.contains(stored_name) ? scales_.at(stored_name) : at::Tensor();
  const bool has_one_for_each = scale.defined() && scale.numel() > 1;
  return ScaledTensor{pick(tensors_.at(stored_name)), has_one_for_each ? pick(scale) : scale}.widened();
}

at::Tensor Weights::take(const std::string& name) {
  at::Tensor result = value(name);
  tensors_.erase(index_.stored_name(name));
  return result;
}

void Weights::keep(const NamedShapes& shapes, at::Device device, size_t most_bytes) {
  device_ = device;
  size_t bytes = 0;
  NamedTensors kept;
  for (const auto& [name, shape] : shapes) {
    const auto entry = tensors_.extract(index_.stored_name(name));
    bytes += entry.mapped().nbytes();
    kept[entry.key()] = bytes <= most_bytes ? entry.mapped().to(device) : entry.mapped();
    note_work();
  }
  tensors_ = std::move(kept);
  for (auto& [name, scale] : scales_) scale = scale.to(device);
}

}  // namespace sla2::model
