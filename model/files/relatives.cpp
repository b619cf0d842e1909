#include "model/files/relatives.h"

#include <fmt/core.h>

#include <algorithm>
#include <regex>

#include "base/error.h"
#include "base/text.h"
#include "model/files/contents.h"
#include "model/files/part_search.h"
#include "model/files/stored_sampling.h"
#include "model/files/weight_files.h"

namespace sla2::model {
namespace {

namespace fs = std::filesystem;
using Words = std::vector<std::string_view>;

struct Relative {
  std::string_view title;
  /// Each starts a part of the name of one of its tensors.
  Words layers;
  /// In its config's class or type, in lower case.
  Words types = {};
};

// Most have the layers of image-to-video too, which therefore comes last.
const std::vector<Relative>& relatives() {
  static const std::vector<Relative> all{
      {"a Wan VACE model", {"vace_blocks.", "vace_patch_embedding."}, {"vace"}},
      {"a Wan2.2 S2V (speech-to-video) model", {"audio_injector.", "casual_audio_encoder."}, {"s2v"}},
      {"a Wan model that follows speech, such as MultiTalk, InfiniteTalk or HuMo", {"audio_cross_attn", "audio_proj."}},
      {"a Wan2.2 Animate model, or another that follows poses",
       {"face_adapter.", "pose_patch_embedding."},
       {"animate"}},
      {"a Wan model that follows poses, such as SCAIL", {"patch_embedding_pose."}},
      {"a Wan Fun control model, or one with its layers", {"control_adapter.", "ref_conv."}},
      {"a Wan model that follows a camera path, such as ReCamMaster", {"cam_encoder."}},
      {"a SkyReels-V2 diffusion-forcing model", {"fps_embedding."}, {"inject_sample_info"}},
      {"a model tuned for the sparse attention of TurboDiffusion (SLA)", {"proj_l."}},
      {"a model tuned for the sparse attention of FastVideo (VSA), such as FastWan",
       {"to_gate_compress.", "gate_compress."}},
      {"a causal Wan model, such as Self-Forcing or CausVid", {}, {"causalwan"}},
      {"a Wan2.1 FLF2V (first and last frame) model", {"img_emb.emb_pos", "image_embedder.pos_embed"}, {"flf2v"}},
      {"a Wan2.1 image-to-video model, or one made from it", {"img_emb.", "image_embedder."}, {"image_dim"}}};
  return all;
}

bool has_layer(const WeightIndex& weights, const Words& layers) {
  return std::ranges::any_of(layers, [&](std::string_view layer) {
    const std::string inner = fmt::format(".{}", layer);
    return std::ranges::any_of(weights.stored(), [&](const auto& entry) {
      return entry.first.starts_with(layer) || entry.first.find(inner) != std::string::npos;
    });
  });
}

// The last name in a path that is the model's own, and not that of a part of its layout.
std::string own_name(fs::path path) {
  static const std::regex of_layout(
      R"(|transformer(_2)?|(high|low)_noise_model|(diffusion_pytorch_)?model[.-].*|snapshots|[0-9a-f]{40})");
  while (path.has_relative_path() && std::regex_match(path.filename().string(), of_layout)) path = path.parent_path();
  return path.filename();
}

}  // namespace

void refuse_model(const std::string& place, std::string_view what) {
  throw InputError(fmt::format(
      "{} is {}; sla2 takes Wan2.1 text-to-video, Wan2.2's T2V A14B, I2V A14B and TI2V 5B, and models with just their "
      "layers",
      place, what));
}

void refuse_relatives(const WeightIndex& weights) {
  const bool is_whole = weights.contains("patch_embedding.weight");
  if (has_layer(weights, {"lora_", "lora.", "lokr_", "hada_"})) {
    throw InputError(weights.place() +
                     (is_whole
                          ? " is a model with a LoRA that has not been merged into it; merge it, or give the two "
                            "in separate files"
                          : " is a LoRA or a like adapter, not a whole model; give the model that it is for, and a "
                            "LoRA as model.loras or --lora"));
  }
  for (const Relative& relative : relatives()) {
    if (!has_layer(weights, relative.layers)) continue;
    if (is_whole) refuse_model(weights.place(), relative.title);
    // Models of other families have layers of such names too.
    throw InputError(fmt::format("{} holds no Wan transformer, though it has layers named as those that {}{} adds",
                                 weights.place(), relative.title,
                                 relative.title.find(',') == std::string::npos ? "" : ","));
  }
}

void refuse_relatives(const JsonFile& config) {
  const std::string type = config.find<std::string>("_class_name").value_or("WanModel");
  const std::string task = config.find<std::string>("model_type").value_or("t2v");
  std::string marks = lower_case(type + " " + task);
  const bool is_of_wan = marks.find("wan") != std::string::npos || type == "SkyReelsV2Transformer3DModel";
  if (config.find<int64_t>("image_dim")) marks += " image_dim";
  if (config.find<int64_t>("pos_embed_seq_len")) marks += " flf2v";
  if (config.find<bool>("inject_sample_info").value_or(false)) marks += " inject_sample_info";
  const auto is_marked = [&](std::string_view mark) { return marks.find(mark) != std::string::npos; };
  for (const Relative& relative : relatives()) {
    if (is_of_wan && std::ranges::any_of(relative.types, is_marked))
      refuse_model(config.path(), fmt::format("the config of {}", relative.title));
  }
  const Words plain{"WanModel", "WanTransformer3DModel", "Wan2_2Transformer3DModel", "SkyReelsV2Transformer3DModel"};
  if (std::ranges::count(plain, type) == 0) refuse_model(config.path(), "the config of a " + excerpt(type));
  if (task != "t2v" && task != "i2v" && task != "ti2v")
    refuse_model(config.path(), "the config of a model of type " + excerpt(task));
}

std::vector<std::string> doubts_about(const StoredModel& model) {
  const std::string& source = model.transformers.front();
  const PartFiles files(source, Part::kDit);
  const std::string name = own_name(files.location());
  const auto says = [&](const char* words) { return std::regex_search(name, std::regex(words, std::regex::icase)); };
  std::vector<std::string> doubts;
  const auto doubt = [&](bool applies, std::string_view sign, std::string_view consequence) {
    if (applies)
      doubts.push_back(
          fmt::format("{} {}, and is taken for {}: {}", printable(name), sign, model.spec.title, consequence));
  };
  // A folder that says how it is sampled, as an export does, has been set up for sla2.
  if (read_sampling(source).is_stated) return doubts;
  const bool says_wan22 = says("wan[ _-]?2[._]?2(?![0-9])|a14b");
  const bool says_expert = says("(^|[^a-z])(high|low|hn|ln)([^a-z]|$)") && !says("wan[ _-]?2[._]?1");
  doubt(model.spec.kind == wan21().kind && (says_wan22 || says_expert),
        says_wan22 ? "is named as a Wan2.2 model, but is one transformer" : "has a name like a Wan2.2 expert's",
        "if it is one of two experts, give the high-noise one as the model and the other as model.low_noise or "
        "--low-noise");
  doubt(says("phantom"), "is named as Phantom", "it gets no reference pictures here");
  doubt(says("fun.*inp"), "is named as Wan Fun InP", "it gets no last frame here");
  doubt(says("skyreels"), "is named as SkyReels", "it was trained at 24 fps, so set data.fps or --fps");
  const std::set<std::string> prefixes = prefixes_of(index_weight_files(files.weights()).tensors, Part::kDit);
  const bool has_generator =
      std::ranges::any_of(prefixes, [](const auto& one) { return one.starts_with("generator"); });
  const bool may_be_causal = has_generator || says("causvid|forcing");
  doubt(may_be_causal, fmt::format("is {} as CausVid or Self-Forcing", has_generator ? "laid out" : "named"),
        "every frame attends to all others here, even if it was trained to see only earlier ones");
  doubt(may_be_causal || says("lightx2v|distill|turbo|lightning|fastwan|fusionx|accvid|rapid|rcm|[0-9][ _-]?step"),
        "seems to be distilled to few steps",
        "give its steps and guidance as model.sampling or to `sla2 sample`, and train it with finetune.objective: "
        "distill");
  return doubts;
}

}  // namespace sla2::model
