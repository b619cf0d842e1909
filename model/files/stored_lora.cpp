#include "model/files/stored_lora.h"

#include <fmt/format.h>

#include <algorithm>
#include <array>
#include <cmath>
#include <nlohmann/json.hpp>
#include <numeric>

#include "base/error.h"
#include "base/text.h"
#include "base/wording.h"
#include "model/files/bounded_json.h"
#include "model/files/contents.h"
#include "model/files/original_names.h"
#include "model/files/weight_files.h"

namespace sla2::model {
namespace {

namespace fs = std::filesystem;
using Shape = std::vector<int64_t>;

// How a tensor's name ends, and the end that the name of its parameter has in that place.
struct Ending {
  std::string_view stored;
  std::string_view parameter;
  std::optional<IndexedTensor> StoredChange::* role;
};

constexpr std::array<Ending, 14> kEndings{{{"_lora_A_weight", "_weight", &StoredChange::down},
                                           {"_lora_A_default_weight", "_weight", &StoredChange::down},
                                           {"_lora_down_weight", "_weight", &StoredChange::down},
                                           {"_lora_B_weight", "_weight", &StoredChange::up},
                                           {"_lora_B_default_weight", "_weight", &StoredChange::up},
                                           {"_lora_up_weight", "_weight", &StoredChange::up},
                                           {"_alpha", "_weight", &StoredChange::alpha},
                                           {"_diff", "_weight", &StoredChange::difference},
                                           {"_diff", "", &StoredChange::difference},
                                           {"_diff_b", "_bias", &StoredChange::difference},
                                           {"_lora_B_bias", "_bias", &StoredChange::difference},
                                           {"_lora_B_default_bias", "_bias", &StoredChange::difference},
                                           {"_diff_m", "_modulation", &StoredChange::difference},
                                           {"_diff_m", "_scale_shift_table", &StoredChange::difference}}};

// kohya writes underscores for dots, so all names are compared in that form.
std::string flattened(std::string name) {
  std::ranges::replace(name, '.', '_');
  return name;
}

std::string without_prefix(std::string name) {
  for (const std::string_view prefix :
       {"base_model_", "model_", "diffusion_model_", "transformer_", "lora_unet_", "_"}) {
    if (name.starts_with(prefix)) name.erase(0, prefix.size());
  }
  return name;
}

int64_t count_of(const Shape& shape) { return std::reduce(shape.begin(), shape.end(), int64_t{1}, std::multiplies()); }

// PEFT keeps its alphas in a file, and diffusers in the metadata, under keys that may start with the part's name.
class PeftScales {
 public:
  PeftScales(const IndexedFile& file, const fs::path& path) : path_(path) {
    const auto text = file.metadata.find("lora_adapter_metadata");
    const fs::path settings = lora_files(path).back();
    if (text == file.metadata.end() && settings == path) return;
    const nlohmann::json stored =
        settings == path ? parsed(text->second) : read_bounded_object(settings, kSettingsLimits);
    for (const auto& [key, value] : stored.items()) settings_[key.substr(key.rfind('.') + 1)] = value;
  }

  double of(const std::string& layer, int64_t rank) const {
    if (!settings_.contains("lora_alpha")) return 1;
    nlohmann::json alpha = settings_["lora_alpha"];
    // A pattern is the layer's name, or an end of it. The longest counts.
    const auto patterns = settings_.find("alpha_pattern");
    for (size_t start = layer.size(); patterns != settings_.end() && start-- > 0;) {
      if (start == 0 || layer[start - 1] == '.') {
        if (const auto own = patterns->find(layer.substr(start)); own != patterns->end()) alpha = *own;
      }
    }
    if (!alpha.is_number()) refuse();
    const bool is_stabilized = settings_.value("use_rslora", nlohmann::json()) == true;
    return alpha.get<double>() / (is_stabilized ? std::sqrt(rank) : static_cast<double>(rank));
  }

 private:
  nlohmann::json parsed(const std::string& text) const {
    try {
      return parse_bounded_object(text, kSettingsLimits);
    } catch (const FormatError& error) {
      throw InputError(fmt::format("PEFT's note of settings in the LoRA {} {}", path_.string(), error.what()));
    }
  }

  [[noreturn]] void refuse() const {
    throw InputError("PEFT's settings for the LoRA " + path_.string() + " are damaged");
  }

  const fs::path& path_;
  nlohmann::json settings_ = nlohmann::json::object();
};

// Empty if the change fits a parameter of that shape.
std::string fault_of(const StoredChange& change, const Shape& shape) {
  const auto squeezed = [](Shape sizes) {
    std::erase(sizes, 1);
    return sizes;
  };
  if (change.difference && squeezed(change.difference->shape) != squeezed(shape))
    return fmt::format("a difference of [{}]", fmt::join(change.difference->shape, ", "));
  if (change.down.has_value() != change.up.has_value()) return "only one of its two factors";
  if (change.alpha && count_of(change.alpha->shape) != 1) return "an alpha that is not one number";
  if (!change.down) return change.difference ? "" : "an alpha and no factors";
  const Shape& down = change.down->shape;
  const Shape& up = change.up->shape;
  if (shape.size() >= 2 && down.size() >= 2 && up.size() >= 2 && down[0] > 0 && up[0] == shape[0] && up[1] == down[0] &&
      count_of(up) == up[0] * up[1] && count_of(down) / down[0] == count_of(shape) / shape[0]) {
    return "";
  }
  return fmt::format("factors of [{}] and [{}]", fmt::join(up, ", "), fmt::join(down, ", "));
}

[[noreturn]] void refuse_strays(const fs::path& path, std::vector<std::string> names) {
  constexpr size_t kMostShown = 8;
  const size_t count = names.size();
  names.resize(std::min(count, kMostShown));
  throw InputError(fmt::format("the LoRA {} has {} for nothing in this model: {}{}", path.string(),
                               counted(static_cast<long>(count), "tensor"), fmt::join(names, ", "),
                               count > kMostShown ? fmt::format(" and {} more", count - kMostShown) : ""));
}

}  // namespace

std::vector<fs::path> lora_files(const fs::path& path) {
  const fs::path settings = path.parent_path() / "adapter_config.json";
  if (path.filename() == "adapter_model.safetensors" && fs::exists(settings)) return {path, settings};
  return {path};
}

std::map<std::string, StoredChange> index_lora(const fs::path& path, const DitConfig& config) {
  const IndexedFile file = index_weight_files({path});
  if (file.tensors.empty()) throw InputError(path.string() + " holds no tensors");
  if (!prefixes_of(file.tensors, Part::kDit).empty())
    throw InputError(path.string() + " is a whole model, not a LoRA; give it as model.base or --model");
  const NamedShapes shapes = parameter_shapes(config.plain());
  std::map<std::string, std::string> parameters;
  for (const auto& [name, shape] : shapes)
    parameters[flattened(name)] = parameters[flattened(original_dit_name(name))] = name;

  std::map<std::string, StoredChange> changes;
  std::vector<std::string> strays;
  std::vector<std::string> scaled_biases;
  for (const auto& [stored_name, tensor] : file.tensors) {
    const std::string name = without_prefix(flattened(stored_name));
    const auto parameter_for = [&](const Ending& ending) {
      if (!name.ends_with(ending.stored)) return parameters.end();
      return parameters.find(name.substr(0, name.size() - ending.stored.size()).append(ending.parameter));
    };
    const auto* const ending =
        std::ranges::find_if(kEndings, [&](const Ending& one) { return parameter_for(one) != parameters.end(); });
    if (ending == kEndings.end()) {
      strays.push_back(printable(sla2::excerpt(stored_name, 200)));
      continue;
    }
    const std::string& parameter = parameter_for(*ending)->second;
    std::optional<IndexedTensor>& place = changes[parameter].*ending->role;
    if (place) throw InputError(fmt::format("the LoRA {} has {} under two names", path.string(), stored_name));
    if (ending->role != &StoredChange::alpha && !is_floating(tensor))
      throw InputError(fmt::format("in the LoRA {}, {} is not in floating point", path.string(), stored_name));
    place = tensor;
    if (ending->stored.ends_with("_bias")) scaled_biases.push_back(parameter);
  }
  if (!strays.empty()) refuse_strays(path, strays);

  const PeftScales scales(file, path);
  for (auto& [name, change] : changes) {
    if (const std::string fault = fault_of(change, shapes.at(name)); !fault.empty()) {
      throw InputError(fmt::format("the LoRA {} does not fit this model: for {} of [{}], it has {}", path.string(),
                                   name, fmt::join(shapes.at(name), ", "), fault));
    }
    if (change.down) change.scale = scales.of(name.substr(0, name.rfind('.')), change.down->shape[0]);
  }
  for (const std::string& bias : scaled_biases) {
    const auto weight = changes.find(bias.substr(0, bias.rfind('.')) + ".weight");
    if (weight != changes.end()) changes.at(bias).difference_scale = weight->second.scale;
  }
  return changes;
}

}  // namespace sla2::model
