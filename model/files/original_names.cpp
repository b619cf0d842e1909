#include "model/files/original_names.h"

#include <initializer_list>
#include <string_view>
#include <utility>

namespace sla2::model {
namespace {

using Rules = std::initializer_list<std::pair<std::string_view, std::string_view>>;

// Applies each rule once, in order. A rule that starts with ^ matches only at the start.
std::string rewrite(const std::string& name, Rules rules) {
  std::string text = "^" + name;
  for (const auto& [from, to] : rules) {
    const size_t place = text.find(from);
    if (place != std::string::npos) text.replace(place, from.size(), to);
  }
  return text.substr(1);
}

// What the two VAEs have in common.
std::string rename_vae_layers(const std::string& name) {
  return rewrite(name, {{".norm1.", ".residual.0."},
                        {".conv1.", ".residual.2."},
                        {".norm2.", ".residual.3."},
                        {".conv2.", ".residual.6."},
                        {"conv_shortcut", "shortcut"},
                        {"^quant_conv", "^conv1"},
                        {"^post_quant_conv", "^conv2"},
                        {"conv_in", "conv1"},
                        {"norm_out", "head.0"},
                        {"conv_out", "head.2"},
                        {"mid_block.resnets.0", "middle.0"},
                        {"mid_block.attentions.0", "middle.1"},
                        {"mid_block.resnets.1", "middle.2"},
                        {"down_blocks", "downsamples"}});
}

}  // namespace

std::string original_dit_name(const std::string& name) {
  return rewrite(name, {{"condition_embedder.time_embedder.linear_1", "time_embedding.0"},
                        {"condition_embedder.time_embedder.linear_2", "time_embedding.2"},
                        {"condition_embedder.text_embedder.linear_1", "text_embedding.0"},
                        {"condition_embedder.text_embedder.linear_2", "text_embedding.2"},
                        {"condition_embedder.time_proj", "time_projection.1"},
                        {"^scale_shift_table", "^head.modulation"},
                        {"scale_shift_table", "modulation"},
                        {"proj_out", "head.head"},
                        {"attn1", "self_attn"},
                        {"attn2", "cross_attn"},
                        {"to_out.0", "o"},
                        {".to_", "."},
                        {"norm2", "norm3"},
                        {"ffn.net.0.proj", "ffn.0"},
                        {"ffn.net.2", "ffn.2"}});
}

std::string original_t5_name(const std::string& name) {
  return rewrite(name, {{"^shared", "^token_embedding"},
                        {"encoder.final_layer_norm", "norm"},
                        {"encoder.block", "blocks"},
                        {"layer.0.SelfAttention.relative_attention_bias", "pos_embedding.embedding"},
                        {"layer.0.SelfAttention", "attn"},
                        {"layer.0.layer_norm", "norm1"},
                        {"layer.1.layer_norm", "norm2"},
                        {"layer.1.DenseReluDense.wi_0", "ffn.gate.0"},
                        {"layer.1.DenseReluDense.wi_1", "ffn.fc1"},
                        {"layer.1.DenseReluDense.wo", "ffn.fc2"}});
}

std::string original_vae_name(const std::string& name, int residual_blocks) {
  std::string text = rename_vae_layers(name);
  constexpr std::string_view kUpBlocks = "decoder.up_blocks.";
  if (!text.starts_with(kUpBlocks)) return text;
  // What follows is LEVEL.resnets.N.* or LEVEL.upsamplers.0.*
  const size_t kind = text.find('.', kUpBlocks.size()) + 1;
  const size_t number = text.find('.', kind) + 1;
  const int level = std::stoi(text.substr(kUpBlocks.size()));
  const int place = text.substr(kind).starts_with("resnets") ? std::stoi(text.substr(number)) : residual_blocks + 1;
  return "decoder.upsamples." + std::to_string(level * (residual_blocks + 2) + place) +
         text.substr(text.find('.', number));
}

std::string original_wan22_vae_name(const std::string& name, int residual_blocks) {
  // A resampler follows its level's residual blocks.
  const std::string down = ".downsamples." + std::to_string(residual_blocks) + ".";
  const std::string up = ".upsamples." + std::to_string(residual_blocks + 1) + ".";
  return rewrite(rename_vae_layers(name), {{"up_blocks", "upsamples"},
                                           {"resnets", name.starts_with("encoder.") ? "downsamples" : "upsamples"},
                                           {".downsampler.", down},
                                           {".upsampler.", up}});
}

}  // namespace sla2::model
