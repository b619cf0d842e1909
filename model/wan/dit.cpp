#include "model/wan/dit.h"

#include <ATen/CPUGeneratorImpl.h>
#include <fmt/format.h>

#include <algorithm>
#include <charconv>
#include <cmath>

#include "base/activity.h"
#include "base/digest.h"
#include "base/error.h"
#include "kernels/norms/norms.h"
#include "model/wan/cross_attention.h"
#include "model/wan/named_part.h"
#include "model/wan/qk_norm.h"

namespace sla2::model {
namespace {

// The longest wavelength of the time sinusoids and of the rotary embedding.
constexpr double kPeriod = 10'000;

at::Tensor at_least_float32(const at::Tensor& x) { return x.to(at::promote_types(x.scalar_type(), at::kFloat)); }

// The parameters whose names start with a prefix.
class Layer {
 public:
  Layer(const NamedTensors& parameters, const std::map<std::string, Linear>& linears, std::string prefix)
      : parameters_(&parameters), linears_(&linears), prefix_(std::move(prefix)) {}

  Layer part(const char* name) const { return {*parameters_, *linears_, prefix_ + name + "."}; }
  const at::Tensor& operator[](const std::string& name) const { return parameters_->at(prefix_ + name); }

  const Linear& linear(const std::string& name) const { return linears_->at(prefix_ + name); }

 private:
  const NamedTensors* parameters_;
  const std::map<std::string, Linear>* linears_;
  std::string prefix_;
};

// [batch, features]: cosines, then sines.
at::Tensor time_features(const at::Tensor& timesteps, int64_t features) {
  const int64_t half = features / 2;
  const at::Tensor frequencies = at::exp(at::arange(half, timesteps.options()) * -std::log(kPeriod) / half);
  const at::Tensor angles = timesteps.unsqueeze(1) * frequencies;
  return at::cat({angles.cos(), angles.sin()}, 1);
}

// Pairs of channels turn with the frame, the row or the column. Only each axis's own table needs float64.
// It is made on the device, since the host would wait for a copy.
at::Tensor rotation_table(const Grid& grid, int64_t head_dim, const at::Tensor& like) {
  const int64_t space_pairs = head_dim / 6;
  const std::array<int64_t, 3> pairs = {head_dim / 2 - 2 * space_pairs, space_pairs, space_pairs};
  const std::array<int64_t, 3> sides = {grid.frames, grid.rows, grid.columns};
  const at::TensorOptions doubles = like.options().dtype(at::kDouble);
  std::vector<at::Tensor> parts;
  for (size_t axis = 0; axis < sides.size(); ++axis) {
    const at::Tensor frequencies = at::pow(kPeriod, -at::arange(pairs[axis], doubles) / pairs[axis]);
    const at::Tensor angles = at::outer(at::arange(sides[axis], doubles), frequencies);
    const at::Tensor turns = at::polar(at::ones_like(angles), angles).to(c10::toComplexType(like.scalar_type()));
    std::array<int64_t, 4> shape = {1, 1, 1, pairs[axis]};
    shape[axis] = sides[axis];
    parts.push_back(turns.view(shape).expand({grid.frames, grid.rows, grid.columns, pairs[axis]}));
  }
  return at::cat(parts, 3).view({grid.tokens(), 1, head_dim / 2});
}

// The norm before `next`. `shift` and `scale` are [batch, 1, dim].
kernels::LayerNorm modulated_norm(const at::Tensor& shift, const at::Tensor& scale, double eps, const Linear& next) {
  return {.weight = scale + 1, .bias = shift, .eps = eps, .type = next.type()};
}

struct Qkv {
  at::Tensor q;
  at::Tensor k;
  at::Tensor v;
};

Qkv project(const Layer& attention, const at::Tensor& queries, const at::Tensor& keys, const at::Tensor& rotation,
            const DitConfig& config) {
  const auto normalized = [&](const at::Tensor& x, const char* weight) {
    return named_part("query and key norms, and RoPE",
                      [&] { return normalize_and_rotate(x, {config.heads, attention[weight], rotation, config.eps}); });
  };
  return {.q = normalized(attention.linear("to_q")(queries), "norm_q.weight"),
          .k = normalized(attention.linear("to_k")(keys), "norm_k.weight"),
          .v = attention.linear("to_v")(keys).unflatten(2, {config.heads, -1}).transpose(1, 2)};
}

// Of the rows that Conditioning has for a picture's tokens and then for the others', the first or the second half.
at::Tensor half_of(const at::Tensor& vector, int64_t half) {
  return vector.defined() && vector.dim() == 3 ? vector.chunk(2)[half] : vector;
}

kernels::Stream next_stream(const Conditioning& conditioning, const at::Tensor& x, const kernels::Branch& branch,
                            const kernels::LayerNorm& norm) {
  return named_part("residuals, norms and modulation", [&] {
    if (!conditioning.picture_tokens) return kernels::add_and_norm(x, branch, norm);
    const int64_t split = *conditioning.picture_tokens;
    const auto run = [&](int64_t half) {
      const auto own = [&](const at::Tensor& tokens) {
        return !tokens.defined() ? tokens : half == 0 ? tokens.slice(1, 0, split) : tokens.slice(1, split);
      };
      return kernels::add_and_norm(own(x), {own(branch.values), half_of(branch.gate, half)},
                                   {half_of(norm.weight, half), half_of(norm.bias, half), norm.eps, norm.type});
    };
    if (split == 0 || split == x.size(1)) return run(split == 0 ? 1 : 0);
    const kernels::Stream picture = run(0);
    const kernels::Stream rest = run(1);
    return kernels::Stream{at::cat({picture.sum, rest.sum}, 1),
                           rest.normed.defined() ? at::cat({picture.normed, rest.normed}, 1) : at::Tensor()};
  });
}

// The channels that the patch embedding reads.
at::Tensor with_picture(const Conditions& input, const DitConfig& config) {
  const at::Tensor& latents = input.latents;
  if (!input.picture.defined()) {
    TORCH_CHECK_VALUE(config.picture != PictureInput::kChannels, "this DiT needs a picture");
    return latents;
  }
  const bool is_first_frame = config.picture == PictureInput::kFirstFrame;
  std::vector<int64_t> shape = latents.sizes().vec();
  is_first_frame ? shape[2] = 1 : shape[1] = config.input_channels() - shape[1];
  TORCH_CHECK_VALUE(input.picture.sizes().equals(shape), "the DiT needs a picture of ", at::IntArrayRef(shape),
                    ", but got ", input.picture.sizes());
  return is_first_frame ? at::cat({input.picture, latents.slice(2, 1)}, 2) : at::cat({latents, input.picture}, 1);
}

at::Tensor without_picture(const at::Tensor& patches, const Conditioning& conditioning) {
  const int64_t count = conditioning.picture_tokens.value_or(0);
  return count == 0 ? patches : at::constant_pad_nd(patches.slice(1, count), {0, 0, count, 0});
}

at::Tensor join_heads(const Layer& attention, const at::Tensor& heads) {
  return attention.linear("to_out.0")(heads.transpose(1, 2).flatten(2));
}

// Half the width of the uniform distribution that a parameter starts from.
double initial_bound(const std::string& name, const std::vector<int64_t>& shape) {
  const auto of_deviation = [](double deviation) { return std::sqrt(3.0) * deviation; };
  if (name.ends_with("scale_shift_table")) return of_deviation(1 / std::sqrt(shape.back()));
  const int64_t outputs = shape.front();
  const int64_t inputs = c10::multiply_integers(shape) / outputs;
  // A quiet head starts the loss at the target's own energy, and still lets gradients through.
  if (name == "proj_out.weight") return of_deviation(0.1 / std::sqrt(inputs));
  return of_deviation(std::sqrt(2.0 / static_cast<double>(inputs + outputs)));
}

}  // namespace

Grid token_grid(const at::Tensor& latents) {
  TORCH_CHECK_VALUE(latents.dim() >= 3 && latents.size(-2) % kPatch == 0 && latents.size(-1) % kPatch == 0,
                    "latents need frames, an even height and an even width, but have shape ", latents.sizes());
  return {.frames = latents.size(-3), .rows = latents.size(-2) / kPatch, .columns = latents.size(-1) / kPatch};
}

Dit::Dit(const DitConfig& config, NamedTensors parameters, const Lora& lora)
    : config_(config), parameters_(std::move(parameters)) {
  validate(config_);
  const NamedShapes shapes = parameter_shapes(config_);
  for (const auto& [name, shape] : shapes) {
    const auto found = parameters_.find(name);
    if (found == parameters_.end()) throw InputError(fmt::format("the model lacks the parameter {}", name));
    if (found->second.sizes() != at::IntArrayRef(shape)) {
      throw InputError(fmt::format("the parameter {} has shape [{}], where the model's sizes need [{}]", name,
                                   fmt::join(found->second.sizes(), ", "), fmt::join(shape, ", ")));
    }
  }
  for (const auto& [name, tensor] : parameters_) {
    if (!shapes.contains(name)) throw InputError(fmt::format("the model has no parameter named {}", name));
    if (!name.ends_with(".weight") || tensor.dim() < 2) continue;
    const std::string layer = name.substr(0, name.rfind('.'));
    linears_[layer] = {.weight = {tensor},
                       .bias = parameters_.at(layer + ".bias"),
                       .updates = lora.updates_of(name),
                       .is_int8 = config_.int8_linear && is_adapted(name, shapes.at(name))};
  }
}

at::Tensor Dit::forward(const at::Tensor& latents, const at::Tensor& timesteps, const at::Tensor& text,
                        const SelfAttention& attention, const at::Tensor& picture) const {
  auto [tokens, conditioning] = embed({latents, timesteps, text, {}, picture});
  for (int64_t layer = 0; layer < config_.layers; ++layer) tokens = block(layer, tokens, conditioning, attention);
  return unpatchify(head(tokens, conditioning), conditioning.grid);
}

Embedding Dit::embed(const Conditions& input, std::optional<TokenRange> range) const {
  const at::Tensor& latents = input.latents;
  const at::Tensor& timesteps = input.timesteps;
  const at::Tensor& text = input.text;
  TORCH_CHECK_VALUE(latents.dim() == 5 && latents.size(1) == config_.latents.channels,
                    "the DiT needs latents of [batch, ", config_.latents.channels, ", frames, height, width], but got ",
                    latents.sizes());
  const int64_t batch = latents.size(0);
  TORCH_CHECK_VALUE(timesteps.dim() == 1 && timesteps.size(0) == batch, "the DiT needs timesteps of [", batch,
                    "], but got ", timesteps.sizes());
  TORCH_CHECK_VALUE(
      text.dim() == 3 && text.size(0) == batch && text.size(1) <= kTextLength && text.size(2) == config_.text_dim,
      "the DiT needs text of [", batch, ", at most ", kTextLength, ", ", config_.text_dim, "], but got ", text.sizes());

  const Layer model(parameters_, linears_, "");
  const Grid grid = token_grid(latents);
  const at::Tensor patches = with_picture(input, config_)
                                 .reshape({batch, config_.input_channels(), grid.frames, grid.rows, kPatch, -1, kPatch})
                                 .permute({0, 2, 3, 5, 1, 4, 6})
                                 .reshape({batch, grid.tokens(), -1});
  const auto [first, count] = range.value_or(TokenRange{0, grid.tokens()});
  const at::Tensor tokens = at_least_float32(model.linear("patch_embedding")(patches.narrow(1, first, count)));
  Conditioning conditioning{.grid = grid,
                            .rotation = rotation_table(grid, config_.head_dim(), tokens).narrow(0, first, count),
                            .mixtures = input.mixtures};
  at::Tensor times = timesteps.to(tokens.options(), /*non_blocking=*/tokens.is_cuda());
  if (input.holds_first_frame()) {
    conditioning.picture_tokens = std::clamp<int64_t>(grid.rows * grid.columns - first, 0, count);
    times = at::constant_pad_nd(times, {batch, 0});
  }

  const Layer embedder = model.part("condition_embedder");
  const at::Tensor features = time_features(times, config_.freq_dim);
  conditioning.time = at_least_float32(
      embedder.linear("time_embedder.linear_2")(at::silu(embedder.linear("time_embedder.linear_1")(features))));
  conditioning.modulation =
      at_least_float32(embedder.linear("time_proj")(at::silu(conditioning.time))).unflatten(1, {6, config_.dim});

  const int64_t padding = kTextLength - text.size(1);
  const at::Tensor rows = padding > 0 ? at::constant_pad_nd(text, {0, 0, 0, 2}) : text;
  conditioning.text =
      embedder.linear("text_embedder.linear_2")(at::gelu(embedder.linear("text_embedder.linear_1")(rows), "tanh"));
  conditioning.text_bias = at::zeros({1, 1, 1, rows.size(1)}, conditioning.text.options());
  if (padding > 0) {
    // In bfloat16, one logarithm would miscount the padding by up to 1.6%. Sixteenths are exact, and leave little.
    const double most = (std::ceil(16 * std::log(padding)) - 1) / 16;
    conditioning.text_bias.select(3, -2).fill_(most);
    conditioning.text_bias.select(3, -1).fill_(std::log(static_cast<double>(padding) - std::exp(most)));
  }
  return {tokens, conditioning};
}

at::Tensor Dit::block(int64_t layer, const at::Tensor& tokens, const Conditioning& conditioning,
                      const SelfAttention& attention) const {
  TORCH_CHECK_INDEX(layer >= 0 && layer < config_.layers, "the DiT has no layer ", layer);
  note_work();
  const Layer weights(parameters_, linears_, fmt::format("blocks.{}.", layer));
  // Shift, scale and gate for self-attention, then for the feed-forward layers.
  const std::vector<at::Tensor> modulation = (weights["scale_shift_table"] + conditioning.modulation).chunk(6, 1);

  const Layer self = weights.part("attn1");
  kernels::Stream x = next_stream(conditioning, tokens, {},
                                  modulated_norm(modulation[0], modulation[1], config_.eps, self.linear("to_q")));
  Qkv qkv = project(self, x.normed, x.normed, conditioning.rotation, config_);
  const auto attend_to_itself = [&] { return attention(layer, conditioning.grid, qkv.q, qkv.k, qkv.v); };

  const Layer cross = weights.part("attn2");
  x = next_stream(conditioning, x.sum,
                  {join_heads(self, named_part("self-attention", attend_to_itself)), modulation[2]},
                  {weights["norm2.weight"], weights["norm2.bias"], config_.eps, cross.linear("to_q").type()});
  qkv = project(cross, x.normed, conditioning.text, {}, config_);
  const auto attend_to_text = [&] { return cross_attention(qkv.q, qkv.k, qkv.v, conditioning.text_bias); };

  const Linear& widen = weights.linear("ffn.net.0.proj");
  x = next_stream(conditioning, x.sum, {join_heads(cross, named_part("cross-attention", attend_to_text))},
                  modulated_norm(modulation[3], modulation[4], config_.eps, widen));
  return next_stream(conditioning, x.sum, {feed_forward(widen, weights.linear("ffn.net.2"), x.normed), modulation[5]},
                     {})
      .sum;
}

at::Tensor Dit::head(const at::Tensor& tokens, const Conditioning& conditioning) const {
  const Layer model(parameters_, linears_, "");
  const std::vector<at::Tensor> modulation = (model["scale_shift_table"] + conditioning.time.unsqueeze(1)).chunk(2, 1);
  const Linear& out = model.linear("proj_out");
  const at::Tensor normed =
      next_stream(conditioning, tokens, {}, modulated_norm(modulation[0], modulation[1], config_.eps, out)).normed;
  const at::Tensor& mixtures = conditioning.mixtures;
  TORCH_CHECK_VALUE(mixtures.defined() == (config_.intervals > 0),
                    "a model takes mixtures if and only if it has intervals");
  if (!mixtures.defined()) return without_picture(at_least_float32(out(normed)), conditioning);

  TORCH_CHECK_VALUE(tokens.size(0) == 1, "a few-step model takes one sample at a time");
  // The layers are summed and not their outputs, of which there would be one for each interval.
  const auto mixed = [&](const char* leaf) {
    const at::Tensor weights = mixtures.to(out.type());
    return at::outer(weights.sum(1), model.part("proj_out")[leaf].flatten())
        .addmm(weights, model.part(kIntervalLayers.c_str())[leaf].flatten(1));
  };
  const at::Tensor sums = at::linear(normed[0], mixed("weight").view({-1, config_.dim}), mixed("bias").flatten());
  return without_picture(at_least_float32(sums.unflatten(1, {mixtures.size(0), -1}).transpose(0, 1)), conditioning);
}

at::Tensor unpatchify(const at::Tensor& patches, const Grid& grid) {
  const int64_t batch = patches.size(0);
  return patches.reshape({batch, grid.frames, grid.rows, grid.columns, kPatch, kPatch, -1})
      .permute({0, 6, 1, 2, 4, 3, 5})
      .reshape({batch, -1, grid.frames, grid.rows * kPatch, grid.columns * kPatch});
}

at::Tensor patchify(const at::Tensor& latents) {
  const Grid grid = token_grid(latents);
  return latents.reshape({-1, latents.size(-4), grid.frames, grid.rows, kPatch, grid.columns, kPatch})
      .permute({0, 2, 3, 5, 4, 6, 1})
      .reshape({latents.size(0), grid.tokens(), -1});
}

DitSource with_intervals(const DitSource& dit, int64_t count) {
  DitConfig config = dit.config;
  config.intervals = count;
  return {config, [take = dit.take, shapes = parameter_shapes(config)](const std::string& name) {
            return is_of_intervals(name) ? at::zeros(shapes.at(name), at::kFloat) : take(name);
          }};
}

Dit load_dit(const DitSource& source, at::Device device, at::ScalarType dtype) {
  NamedTensors parameters;
  for (const auto& [name, shape] : parameter_shapes(source.config)) {
    parameters[name] = source.take(name).to(device, needs_float32(name) ? at::promote_types(dtype, at::kFloat) : dtype);
  }
  return {source.config, std::move(parameters)};
}

int64_t part_of(const std::string& parameter, const DitConfig& config) {
  constexpr std::string_view kBlocks = "blocks.";
  if (!parameter.starts_with(kBlocks)) {
    const bool is_of_head =
        parameter.starts_with("proj_out.") || parameter == "scale_shift_table" || is_of_intervals(parameter);
    return is_of_head ? config.layers + 1 : 0;
  }
  int64_t layer = 0;
  std::from_chars(parameter.data() + kBlocks.size(), parameter.data() + parameter.size(), layer);
  return layer + 1;
}

DitSource random_weights(const DitConfig& config, uint64_t seed) {
  validate(config);
  return {config, [seed, shapes = parameter_shapes(config)](const std::string& name) {
            note_work();
            const std::vector<int64_t>& shape = shapes.at(name);
            if (shape.size() == 1) return at::full(shape, name.ends_with(".bias") ? 0 : 1, at::kFloat);
            // Uniform numbers, unlike normal ones, are the same on every processor.
            const double bound = initial_bound(name, shape);
            const uint64_t own_seed = seeded_hash(name, seed);
            return at::empty(shape, at::kFloat).uniform_(-bound, bound, at::detail::createCPUGenerator(own_seed));
          }};
}

bool needs_float32(const std::string& parameter) {
  return parameter.starts_with("condition_embedder.time_") || parameter.starts_with("proj_out.") ||
         is_of_intervals(parameter) || parameter.ends_with("scale_shift_table") ||
         parameter.find(".norm") != std::string::npos;
}

}  // namespace sla2::model
