#include "model/spec/part_sizes.h"

#include <fmt/core.h>

namespace sla2::model {
namespace {

class VaeShapes {
 public:
  void convolution(const std::string& name, int64_t inputs, int64_t outputs, std::vector<int64_t> kernel) {
    kernel.insert(kernel.begin(), {outputs, inputs});
    shapes_[name + ".weight"] = std::move(kernel);
    shapes_[name + ".bias"] = {outputs};
  }

  void norm(const std::string& name, int64_t width) { shapes_[name + ".gamma"] = {width, 1, 1, 1}; }

  void residual(const std::string& name, int64_t inputs, int64_t outputs) {
    norm(name + ".norm1", inputs);
    convolution(name + ".conv1", inputs, outputs, {3, 3, 3});
    norm(name + ".norm2", outputs);
    convolution(name + ".conv2", outputs, outputs, {3, 3, 3});
    if (inputs != outputs) convolution(name + ".conv_shortcut", inputs, outputs, {1, 1, 1});
  }

  void middle(const std::string& name, int64_t width) {
    residual(name + ".resnets.0", width, width);
    shapes_[name + ".attentions.0.norm.gamma"] = {width, 1, 1};
    convolution(name + ".attentions.0.to_qkv", width, 3 * width, {1, 1});
    convolution(name + ".attentions.0.proj", width, width, {1, 1});
    residual(name + ".resnets.1", width, width);
  }

  void encoder(const VaeConfig& config) {
    const int64_t moments = 2 * config.latents.channels;
    int64_t width = config.base_width;
    convolution("encoder.conv_in", config.patch_channels(), width, {3, 3, 3});
    for (int level = 0; level < VaeConfig::kLevels; ++level) {
      for (int count = 0; count < config.residual_blocks; ++count) {
        residual(config.encoder_block(level, count), width, config.widths[level]);
        width = config.widths[level];
      }
      if (level == VaeConfig::kLevels - 1) break;
      const std::string name = config.downsampler(level);
      convolution(name + ".resample.1", width, width, {3, 3});
      if (level > 0) convolution(name + ".time_conv", width, width, {3, 1, 1});
    }
    middle("encoder.mid_block", width);
    norm("encoder.norm_out", width);
    convolution("encoder.conv_out", width, moments, {3, 3, 3});
    convolution("quant_conv", moments, moments, {1, 1, 1});
  }

  void decoder(const VaeConfig& config) {
    const auto width_at = [&](int level) {
      return config.widths[VaeConfig::kLevels - 1 - level] * config.decoder_base_width / config.base_width;
    };
    const int64_t channels = config.latents.channels;
    int64_t width = width_at(0);
    convolution("post_quant_conv", channels, channels, {1, 1, 1});
    convolution("decoder.conv_in", channels, width, {3, 3, 3});
    middle("decoder.mid_block", width);
    for (int level = 0; level < VaeConfig::kLevels; ++level) {
      for (int count = 0; count <= config.residual_blocks; ++count) {
        residual(VaeConfig::decoder_block(level, count), width, width_at(level));
        width = width_at(level);
      }
      if (level == VaeConfig::kLevels - 1) break;
      const std::string name = config.upsampler(level);
      const int64_t outputs = config.has_bypasses() ? width : width / 2;
      if (level < 2) convolution(name + ".time_conv", width, 2 * width, {3, 1, 1});
      convolution(name + ".resample.1", width, outputs, {3, 3});
      width = outputs;
    }
    norm("decoder.norm_out", width);
    convolution("decoder.conv_out", width, config.patch_channels(), {3, 3, 3});
  }

  const NamedShapes& shapes() const { return shapes_; }

 private:
  NamedShapes shapes_;
};

}  // namespace

std::string VaeConfig::encoder_block(int level, int count) const {
  return has_bypasses() ? fmt::format("encoder.down_blocks.{}.resnets.{}", level, count)
                        : fmt::format("encoder.down_blocks.{}", level * (residual_blocks + 1) + count);
}

std::string VaeConfig::downsampler(int level) const {
  return has_bypasses() ? fmt::format("encoder.down_blocks.{}.downsampler", level)
                        : encoder_block(level, residual_blocks);
}

std::string VaeConfig::decoder_block(int level, int count) {
  return fmt::format("decoder.up_blocks.{}.resnets.{}", level, count);
}

std::string VaeConfig::upsampler(int level) const {
  return fmt::format("decoder.up_blocks.{}.{}", level, has_bypasses() ? "upsampler" : "upsamplers.0");
}

NamedShapes parameter_shapes(const T5Config& config) {
  const int64_t width = config.width;
  const int64_t inner = config.heads * config.head_dim;
  NamedShapes shapes = {{"shared.weight", {config.vocabulary, width}}, {"encoder.final_layer_norm.weight", {width}}};
  for (int64_t layer = 0; layer < config.layers; ++layer) {
    const auto add = [&](const char* name, std::vector<int64_t> shape) {
      shapes[fmt::format("encoder.block.{}.layer.{}.weight", layer, name)] = std::move(shape);
    };
    add("0.layer_norm", {width});
    for (const char* name : {"0.SelfAttention.q", "0.SelfAttention.k", "0.SelfAttention.v"}) add(name, {inner, width});
    add("0.SelfAttention.o", {width, inner});
    if (layer == 0 || config.bias_per_layer) {
      add("0.SelfAttention.relative_attention_bias", {config.buckets, config.heads});
    }
    add("1.layer_norm", {width});
    add("1.DenseReluDense.wi_0", {config.ffn_dim, width});
    add("1.DenseReluDense.wi_1", {config.ffn_dim, width});
    add("1.DenseReluDense.wo", {width, config.ffn_dim});
  }
  return shapes;
}

NamedShapes parameter_shapes(const VaeConfig& config) {
  VaeShapes builder;
  builder.encoder(config);
  builder.decoder(config);
  return builder.shapes();
}

}  // namespace sla2::model
