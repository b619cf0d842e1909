#include "model/wan/lora.h"

#include "model/files/original_names.h"

namespace sla2::model {
namespace {

const std::string kWeight = ".weight";
const std::string kDown = ".lora_A.weight";
const std::string kUp = ".lora_B.weight";

std::string without(const std::string& name, const std::string& end) {
  return name.substr(0, name.size() - end.size());
}

}  // namespace

std::vector<LowRankUpdate> Lora::updates_of(const std::string& weight) const {
  if (!weight.ends_with(kWeight)) return {};
  const std::string layer = without(weight, kWeight);
  if (!tensors.contains(layer + kDown)) return {};
  return {{tensors.at(layer + kDown), tensors.at(layer + kUp), scale}};
}

bool is_adapted(const std::string& name, const std::vector<int64_t>& shape) {
  return name.starts_with("blocks.") && shape.size() == 2;
}

NamedShapes lora_shapes(const DitConfig& config, int64_t rank) {
  NamedShapes shapes;
  for (const auto& [name, shape] : parameter_shapes(config)) {
    if (!is_adapted(name, shape)) continue;
    shapes[without(name, kWeight) + kDown] = {rank, shape[1]};
    shapes[without(name, kWeight) + kUp] = {shape[0], rank};
  }
  return shapes;
}

bool is_lora_up(const std::string& name) { return name.ends_with(kUp); }

void save_lora(const Lora& lora, const std::filesystem::path& path) {
  TensorFile file{.metadata = {{"format", "pt"}}};
  for (const auto& [name, down] : lora.tensors) {
    if (is_lora_up(name)) continue;
    const std::string layer = without(name, kDown);
    const std::string original = "diffusion_model." + without(original_dit_name(layer + kWeight), kWeight);
    file.tensors[original + kDown] = down;
    file.tensors[original + kUp] = lora.tensors.at(layer + kUp) * lora.scale;
  }
  write_safetensors(path, file);
}

}  // namespace sla2::model
