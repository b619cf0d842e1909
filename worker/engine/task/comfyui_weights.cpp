#include "worker/engine/task/comfyui_weights.h"

#include <fmt/format.h>

#include <algorithm>

#include "base/activity.h"
#include "base/error.h"
#include "base/files.h"
#include "model/files/original_names.h"
#include "model/files/safetensors_header.h"
#include "model/files/stored_dit.h"

namespace sla2::engine {
namespace {

struct NumberType {
  const char* name;
  at::ScalarType type;
};

constexpr NumberType kFloat32{"F32", at::kFloat};
constexpr NumberType kFp8{"F8_E4M3", at::kFloat8_e4m3fn};
// A quarter of FP8's largest number. ComfyUI keeps the scale when it adds a LoRA, and clips what then does not fit.
constexpr double kLargestScaled = 112;
// With two elements, the marker tells ComfyUI to widen the weights, and not to round their inputs to FP8 too.
constexpr int64_t kMarkerElements = 2;

struct Entry {
  std::string parameter;
  std::vector<int64_t> shape;
  NumberType stored;

  bool is_scaled() const { return stored.type == kFp8.type; }
};

NumberType type_of(const std::string& parameter, size_t axes, v1::Export::Format format) {
  if (model::needs_float32(parameter)) return kFloat32;
  switch (format) {
    case v1::Export::FORMAT_FLOAT32:
      return kFloat32;
    case v1::Export::FORMAT_BFLOAT16:
      return {"BF16", at::kBFloat16};
    case v1::Export::FORMAT_FLOAT16:
      return {"F16", at::kHalf};
    case v1::Export::FORMAT_FP8:
      return axes == 2 && parameter.starts_with("blocks.") ? kFp8 : kFloat32;
    default:
      throw InputError("the format for ComfyUI is one of float32, bfloat16, float16 and fp8");
  }
}

// Each scale follows its matrix, from which it is worked out. write_safetensors() would ask for all scales first.
model::TensorIndex lay_out(const std::vector<Entry>& entries) {
  model::TensorIndex index;
  int64_t offset = 0;
  const auto add = [&](const std::string& name, const NumberType& stored, const std::vector<int64_t>& shape) {
    const int64_t bytes = c10::multiply_integers(shape) * static_cast<int64_t>(c10::elementSize(stored.type));
    index.tensors[name] = {.type = stored.name, .shape = shape, .offset = offset, .bytes = bytes};
    offset += bytes;
  };
  for (const Entry& entry : entries) {
    const std::string name = model::original_dit_name(entry.parameter);
    add(name, entry.stored, entry.shape);
    if (entry.is_scaled()) add(name.substr(0, name.rfind('.')) + ".scale_weight", kFloat32, {});
  }
  if (entries.back().is_scaled()) add("scaled_fp8", kFp8, {kMarkerElements});
  return index;
}

void append(DurableFile& file, const at::Tensor& tensor) {
  const at::Tensor dense = tensor.contiguous();
  file.append({static_cast<const char*>(dense.const_data_ptr()), dense.nbytes()});
}

void append_weight(DurableFile& file, const Entry& entry, const at::Tensor& value) {
  TORCH_CHECK(value.sizes().equals(entry.shape), entry.parameter, " is not as it was listed");
  const auto [least, most] = value.aminmax();
  const at::Tensor largest = at::maximum(-least, most);
  if (!std::isfinite(largest.to(entry.is_scaled() ? at::kFloat : entry.stored.type).item<double>())) {
    throw InputError(fmt::format("{} reaches {}, which {} cannot hold; export in float32 or bfloat16", entry.parameter,
                                 largest.item<double>(), entry.stored.name));
  }
  if (!entry.is_scaled()) return append(file, value.to(entry.stored.type));
  const bool is_zero = largest.item<double>() / kLargestScaled < std::numeric_limits<float>::min();
  const at::Tensor scale = is_zero ? at::ones({}, at::kFloat) : largest / kLargestScaled;
  append(file, (value / scale).to(kFp8.type));
  append(file, scale);
}

}  // namespace

void save_comfyui_weights(const model::DitSource& dit, v1::Export::Format format, const std::filesystem::path& path) {
  std::vector<Entry> entries;
  for (const auto& [name, shape] : model::parameter_shapes(dit.config.plain()))
    entries.push_back({name, shape, type_of(name, shape.size(), format)});
  // The widest elements go first, which aligns every tensor.
  std::ranges::stable_sort(entries, std::greater{}, [](const Entry& one) { return c10::elementSize(one.stored.type); });
  model::TensorIndex index = lay_out(entries);
  index.metadata = {{"format", "pt"}, {model::kHeadsKey, fmt::to_string(dit.config.heads)}};

  DurableFile file(path);
  file.append(model::format_safetensors_header(index));
  for (const Entry& entry : entries) {
    append_weight(file, entry, dit.take(entry.parameter).detach());
    note_work();
  }
  if (entries.back().is_scaled()) file.append(std::string(kMarkerElements, '\0'));
  file.commit();
}

}  // namespace sla2::engine
