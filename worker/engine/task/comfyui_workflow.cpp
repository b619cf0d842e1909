#include "worker/engine/task/comfyui_workflow.h"

#include <spdlog/spdlog.h>

#include <map>
#include <nlohmann/json.hpp>

namespace sla2::engine {
namespace {

using Json = nlohmann::ordered_json;

// As ComfyUI's makers publish them, and their own workflows for Wan name them.
constexpr const char* kTextEncoder = "umt5_xxl_fp8_e4m3fn_scaled.safetensors";
constexpr const char* kWan21Vae = "wan_2.1_vae.safetensors";
constexpr const char* kWan22Vae = "wan2.2_vae.safetensors";
constexpr const char* kPicture = "example.png";

// ComfyUI takes these for weights, and its page for random choices.
std::string as_plain_text(const std::string& prompt) {
  for (const char* mark : {"//", "/*", "embedding:"}) {
    if (prompt.find(mark) != std::string::npos)
      spdlog::warn("ComfyUI reads {} in a prompt as more than text; reword the workflow's negative prompt", mark);
  }
  std::string text;
  for (const char letter : prompt) {
    if (std::string_view("(){}|").find(letter) != std::string_view::npos) text += '\\';
    text += letter;
  }
  return text;
}

struct Output {
  size_t node = 0;
  size_t slot = 0;

  Output next(size_t count = 1) const { return {node, slot + count}; }
};

struct Node {
  std::string type;
  std::string title;
  int column = 0;
  int height = 0;
  std::vector<std::pair<std::string, Output>> inputs;
  /// The values of its other inputs, in the order of its definition.
  Json widgets = Json::array();
  /// Their types.
  std::vector<std::string> outputs;
  bool is_bypassed = false;
};

// Nodes and links are numbered from 1.
class Graph {
 public:
  /// Puts it below the last of its column, and returns its first output.
  Output add(const Node& node) {
    constexpr int kWidth = 380;
    constexpr int kGap = 60;
    constexpr int kBypassed = 4;
    const size_t place = nodes_.size();
    Json added{{"id", place + 1},
               {"type", node.type},
               {"pos", {node.column * (kWidth + kGap), tops_[node.column]}},
               {"size", {kWidth, node.height}},
               {"flags", Json::object()},
               {"order", place},
               {"mode", node.is_bypassed ? kBypassed : 0},
               {"inputs", Json::array()},
               {"outputs", Json::array()},
               {"properties", {{"Node name for S&R", node.type}}},
               {"widgets_values", node.widgets}};
    tops_[node.column] += node.height + kGap;
    if (!node.title.empty()) added["title"] = node.title;
    for (const std::string& type : node.outputs)
      added["outputs"].push_back({{"name", type}, {"type", type}, {"links", Json::array()}});
    for (const auto& [name, from] : node.inputs) {
      Json& output = nodes_.at(from.node)["outputs"].at(from.slot);
      const size_t link = links_.size() + 1;
      links_.push_back({link, from.node + 1, from.slot, place + 1, added["inputs"].size(), output["type"]});
      added["inputs"].push_back({{"name", name}, {"type", output["type"]}, {"link", link}});
      output["links"].push_back(link);
    }
    nodes_.push_back(added);
    return {place, 0};
  }

  std::string text() const {
    const Json graph{
        {"last_node_id", nodes_.size()}, {"last_link_id", links_.size()}, {"nodes", nodes_},         {"links", links_},
        {"groups", Json::array()},       {"config", Json::object()},      {"extra", Json::object()}, {"version", 0.4}};
    return graph.dump(2, ' ', /*ensure_ascii=*/false, Json::error_handler_t::replace) + "\n";
  }

 private:
  Json nodes_ = Json::array();
  Json links_ = Json::array();
  std::map<int, int> tops_;
};

// What a sampler starts from.
struct Start {
  Output positive;
  Output negative;
  Output latents;
};

Start add_start(Graph& graph, const model::ModelSpec& spec, const model::StoredSampling& sampling, Output vae) {
  const Output clip = graph.add(
      {.type = "CLIPLoader", .height = 110, .widgets = {kTextEncoder, "wan", "default"}, .outputs = {"CLIP"}});
  const auto add_text = [&](const char* title, const std::string& text) {
    return graph.add({.type = "CLIPTextEncode",
                      .title = title,
                      .column = 1,
                      .height = 160,
                      .inputs = {{"clip", clip}},
                      .widgets = Json::array({text}),
                      .outputs = {"CONDITIONING"}});
  };
  const Output positive = add_text("Prompt", "A red kite flies over the sea.");
  const Output negative =
      add_text(sampling.sampler.guidance > 1 ? "Negative prompt" : "Negative prompt (unused at cfg 1)",
               as_plain_text(sampling.negative_prompt));

  const model::VideoSize video = sampling.video.value_or(spec.video);
  Node start{.type = "EmptyHunyuanLatentVideo",
             .column = 2,
             .height = 210,
             .widgets = {video.width, video.height, video.frames, 1},
             .outputs = {"LATENT"}};
  if (spec.picture == model::PictureInput::kNone) return {positive, negative, graph.add(start)};

  const bool is_optional = spec.picture == model::PictureInput::kFirstFrame;
  const Output picture = graph.add({.type = "LoadImage",
                                    .title = is_optional ? "First frame (Ctrl+B turns it on)" : "First frame",
                                    .height = 320,
                                    .widgets = Json::array({kPicture, "image"}),
                                    .outputs = {"IMAGE", "MASK"},
                                    .is_bypassed = is_optional});
  start.inputs = {{"vae", vae}, {"start_image", picture}};
  if (is_optional) {
    start.type = "Wan22ImageToVideoLatent";
    return {positive, negative, graph.add(start)};
  }
  start.type = "WanImageToVideo";
  start.inputs.insert(start.inputs.begin(), {{"positive", positive}, {"negative", negative}});
  start.outputs = {"CONDITIONING", "CONDITIONING", "LATENT"};
  const Output first = graph.add(start);
  return {first, first.next(), first.next(2)};
}

void add_video(Graph& graph, Output latents, Output vae, int fps, const std::string& name) {
  const Output frames = graph.add({.type = "VAEDecode",
                                   .column = 4,
                                   .height = 50,
                                   .inputs = {{"samples", latents}, {"vae", vae}},
                                   .outputs = {"IMAGE"}});
  const Output video = graph.add({.type = "CreateVideo",
                                  .column = 4,
                                  .height = 80,
                                  .inputs = {{"images", frames}},
                                  .widgets = Json::array({fps}),
                                  .outputs = {"VIDEO"}});
  graph.add({.type = "SaveVideo",
             .column = 4,
             .height = 400,
             .inputs = {{"video", video}},
             .widgets = {"video/" + name, "auto", "auto"}});
}

}  // namespace

std::string comfyui_workflow(const model::ModelSpec& spec, const model::StoredSampling& sampling,
                             const std::vector<std::string>& files, const std::string& name) {
  const auto titled = [&](const std::string& title, size_t part) {
    return files.size() == 1 ? "" : title + (part == 0 ? " (high noise)" : " (low noise)");
  };
  Graph graph;
  std::vector<Output> models;
  for (size_t part = 0; part < files.size(); ++part) {
    const Output loaded = graph.add({.type = "UNETLoader",
                                     .title = titled("Load Diffusion Model", part),
                                     .height = 110,
                                     .widgets = Json::array({files[part], "default"}),
                                     .outputs = {"MODEL"}});
    models.push_back(graph.add({.type = "SLA2Apply",
                                .title = titled("Apply SLA2", part),
                                .column = 1,
                                .height = 110,
                                .inputs = {{"model", loaded}},
                                .widgets = {files[part], "as trained", false},
                                .outputs = {"MODEL"}}));
  }
  const model::SamplerSettings& sampler = sampling.sampler;
  const Output sigmas = graph.add({.type = "SLA2Schedule",
                                   .column = 2,
                                   .height = 80,
                                   .inputs = {{"model", models.front()}},
                                   .widgets = Json::array({sampler.steps}),
                                   .outputs = {"SIGMAS", "SIGMAS"}});
  // Also in place of UniPC: ComfyUI's is not Wan's, and cannot hand its earlier steps on to a second sampler.
  const Output solver = graph.add(
      {.type = "KSamplerSelect", .column = 2, .height = 60, .widgets = Json::array({"euler"}), .outputs = {"SAMPLER"}});
  const Output vae = graph.add({.type = "VAELoader",
                                .height = 60,
                                .widgets = Json::array({spec.latents == model::kWan22Latents ? kWan22Vae : kWan21Vae}),
                                .outputs = {"VAE"}});
  Start start = add_start(graph, spec, sampling, vae);
  for (size_t part = 0; part < files.size(); ++part) {
    start.latents = graph.add({.type = "SamplerCustom",
                               .title = titled("SamplerCustom", part),
                               .column = 3,
                               .height = 260,
                               .inputs = {{"model", models[part]},
                                          {"positive", start.positive},
                                          {"negative", start.negative},
                                          {"sampler", solver},
                                          {"sigmas", sigmas.next(part)},
                                          {"latent_image", start.latents}},
                               // Whether it adds noise, the seed, what becomes of that after a run, and the guidance.
                               .widgets = {part == 0, 0, part == 0 ? "randomize" : "fixed", sampler.guidance_of(part)},
                               .outputs = {"LATENT", "LATENT"}});
  }
  add_video(graph, start.latents, vae, spec.fps, name);
  return graph.text();
}

}  // namespace sla2::engine
