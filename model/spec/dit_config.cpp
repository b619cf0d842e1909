#include "model/spec/dit_config.h"

#include <fmt/core.h>

#include "base/error.h"

namespace sla2::model {

void validate(const DitConfig& config) {
  const auto check_size = [](const char* name, int64_t size, int64_t most) {
    if (size < 1 || size > most) {
      throw InputError(fmt::format("the model's {} is {}, and must be from 1 to {}", name, size, most));
    }
  };
  constexpr int64_t kWidest = 1U << 20U;
  check_size("dim", config.dim, kWidest);
  check_size("heads", config.heads, kWidest);
  check_size("layers", config.layers, 1024);
  check_size("ffn_dim", config.ffn_dim, kWidest);
  check_size("text_dim", config.text_dim, kWidest);
  check_size("freq_dim", config.freq_dim, kWidest);
  if (config.dim % (2 * config.heads) != 0) {
    throw InputError(
        fmt::format("the model's dim of {} does not split into {} heads of an even size", config.dim, config.heads));
  }
  if (config.freq_dim % 2 != 0) throw InputError("the model's freq_dim must be even");
  if (!(config.eps > 0)) throw InputError("the model's eps must be above 0");
}

NamedShapes parameter_shapes(const DitConfig& config) {
  const int64_t dim = config.dim;
  NamedShapes shapes;
  const auto linear = [&](const std::string& name, int64_t columns, int64_t rows) {
    shapes[name + ".weight"] = {rows, columns};
    shapes[name + ".bias"] = {rows};
  };
  shapes["patch_embedding.weight"] = {dim, config.input_channels(), 1, kPatch, kPatch};
  shapes["patch_embedding.bias"] = {dim};
  linear("condition_embedder.time_embedder.linear_1", config.freq_dim, dim);
  linear("condition_embedder.time_embedder.linear_2", dim, dim);
  linear("condition_embedder.time_proj", dim, 6 * dim);
  linear("condition_embedder.text_embedder.linear_1", config.text_dim, dim);
  linear("condition_embedder.text_embedder.linear_2", dim, dim);
  for (int64_t layer = 0; layer < config.layers; ++layer) {
    const std::string block = fmt::format("blocks.{}.", layer);
    for (const std::string& attention : {block + "attn1.", block + "attn2."}) {
      for (const char* projection : {"to_q", "to_k", "to_v", "to_out.0"}) linear(attention + projection, dim, dim);
      shapes[attention + "norm_q.weight"] = {dim};
      shapes[attention + "norm_k.weight"] = {dim};
    }
    shapes[block + "norm2.weight"] = {dim};
    shapes[block + "norm2.bias"] = {dim};
    linear(block + "ffn.net.0.proj", dim, config.ffn_dim);
    linear(block + "ffn.net.2", config.ffn_dim, dim);
    shapes[block + "scale_shift_table"] = {1, 6, dim};
  }
  shapes["scale_shift_table"] = {1, 2, dim};
  const int64_t outputs = config.latents.token_numbers();
  linear("proj_out", dim, outputs);
  if (config.intervals > 0) {
    shapes[kIntervalLayers + ".weight"] = {config.intervals, outputs, dim};
    shapes[kIntervalLayers + ".bias"] = {config.intervals, outputs};
  }
  return shapes;
}

}  // namespace sla2::model
