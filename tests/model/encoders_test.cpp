#include <fmt/core.h>

#include <nlohmann/json.hpp>

#include "base/files.h"
#include "model/files/stored_parts.h"
#include "model/wan/codec.h"
#include "model/wan/text_encoder.h"
#include "tests/model/comparisons.h"
#include "tests/model/references.h"
#include "tests/support/scratch_folder.h"

namespace sla2::model {
namespace {

namespace fs = std::filesystem;
using sla2::testing::ScratchFolder;

void expect_matches_transformers(const std::string& source, const std::string& name) {
  const TextEncoder encoder(source);
  const TensorFile expected = read_safetensors(reference(name + ".safetensors"));
  ASSERT_FALSE(expected.metadata.empty());
  double worst = 0;
  for (const auto& [index, caption] : expected.metadata) {
    ASSERT_TRUE(at::tensor(encoder.tokenize(caption)).equal(expected.tensors.at("tokens." + index))) << caption;
    worst = std::max(worst, relative_error(encoder.encode(caption), expected.tensors.at("features." + index)));
  }
  expect_error_below(name, worst, 1e-4);
  EXPECT_EQ(text_encoder_width(source), expected.tensors.at("features.0").size(1));
}

TEST(TextEncoder, FlanT5ByNameMatchesTransformers) { expect_matches_transformers("google/flan-t5-small", "text-flan"); }

TEST(TextEncoder, Umt5MatchesTransformersInEveryLayout) {
  expect_matches_transformers(reference("diffusers"), "text-umt5");
  expect_matches_transformers(reference("diffusers/text_encoder"), "text-umt5");
  expect_matches_transformers(reference("resaved"), "text-umt5");
  expect_matches_transformers(reference("original"), "text-umt5");
  expect_matches_transformers(reference("comfyui/diffusion_models/wan.safetensors"), "text-umt5-fp8");
}

TEST(TextEncoder, WidthNeedsOnlyTheConfig) {
  const ScratchFolder folder;
  folder.write("text_encoder/config.json", R"({"d_model": 4096})");
  EXPECT_EQ(text_encoder_width(folder.path()), 4096);
}

TEST(TextEncoder, NamesWhatIsMissing) {
  EXPECT_THAT([] { TextEncoder(reference("narrow-dit")); }, is_refused_with("holds no T5 or umT5"));
  const ScratchFolder folder;
  fs::copy(reference("original/models_t5_umt5-xxl-enc-bf16.pth"), folder.path());
  EXPECT_THAT([&] { TextEncoder(folder.path()); }, is_refused_with("has no tokenizer"));
  folder.write("spiece.model", "something else");
  EXPECT_THAT([&] { TextEncoder(folder.path()); }, is_refused_with("not a SentencePiece model"));
}

TEST(Identity, FollowsContentsAndNotPlace) {
  const ScratchFolder folder;
  fs::copy(reference("diffusers"), folder.path(), fs::copy_options::recursive);
  const std::string text = text_encoder_identity(reference("diffusers"));
  const std::string codec = codec_identity(reference("diffusers"));
  EXPECT_EQ(text_encoder_identity(folder.path()), text);
  EXPECT_EQ(load_codec(folder.path())->identity(), codec);
  EXPECT_NE(codec_identity(reference("narrow-vae")), codec);
  EXPECT_NE(codec_identity("pixels"), codec);

  std::string tokenizer = read_file(folder / "tokenizer/spiece.model");
  ++tokenizer.back();
  write_file(folder / "tokenizer/spiece.model", tokenizer);
  EXPECT_NE(text_encoder_identity(folder.path()), text);
}

void expect_matches_diffusers(const std::string& source, const std::string& name) {
  const std::unique_ptr<Codec> vae = load_codec(reference(source));
  const NamedTensors expected = read_safetensors(reference(name + ".safetensors")).tensors;
  const at::Tensor& video = expected.at("video");
  expect_error_below(name + "-encode", relative_error(vae->encode(video), expected.at("encoded")), 1e-4);
  expect_error_below(name + "-decode", relative_error(vae->decode(expected.at("latents")), expected.at("decoded")),
                     1e-4);
  // Nothing is remembered of the clip before.
  EXPECT_LT(relative_error(vae->encode(video.slice(1, 0, 1)), expected.at("encoded").slice(1, 0, 1)), 1e-4);
}

TEST(Vae, MatchesDiffusersInEveryLayout) {
  for (const char* source : {"diffusers", "original", "comfyui"}) expect_matches_diffusers(source, "vae");
}

TEST(Vae, MatchesDiffusersAtOtherSizesAndStatistics) { expect_matches_diffusers("narrow-vae", "vae-narrow"); }

TEST(Vae, OfWan22MatchesDiffusersInEveryLayout) {
  for (const fs::path model : {"vae22", "vae22-narrow"}) {
    for (const char* layout : {"diffusers", "original", "comfyui"}) {
      const std::unique_ptr<Codec> vae = load_codec(reference(model / layout));
      EXPECT_EQ(vae->space(), kWan22Latents);
      for (const int frames : {9, 5, 1}) {
        const NamedTensors expected =
            read_safetensors(reference(model / fmt::format("{}.safetensors", frames))).tensors;
        const std::string name = fmt::format("{}-{}-{}", model.string(), layout, frames);
        expect_error_below(name + "-encode", relative_error(vae->encode(expected.at("video")), expected.at("encoded")),
                           1e-5);
        expect_error_below(name + "-decode",
                           relative_error(vae->decode(expected.at("latents")), expected.at("decoded")), 1e-5);
      }
    }
  }
}

// All that diffusers passes to AutoencoderKLWan for a config.json.
nlohmann::json arguments_of(const std::string& config) {
  nlohmann::json arguments = nlohmann::json::parse(read_file(reference("vae-defaults.json")));
  arguments.update(nlohmann::json::parse(config));
  arguments.erase("_diffusers_version");
  return arguments;
}

TEST(Vae, ItsConfigIsTheSameModelToDiffusers) {
  for (const auto& [source, saved] : {std::pair{"original", "diffusers/vae"},
                                      {"narrow-vae", "narrow-vae"},
                                      {"vae22/original", "vae22/diffusers/vae"},
                                      {"vae22-narrow/comfyui", "vae22-narrow/diffusers/vae"}}) {
    EXPECT_EQ(arguments_of(diffusers_config_of(index_vae({reference(source), Part::kCodec}))),
              arguments_of(read_file(reference(saved) / "config.json")))
        << source;
  }
}

TEST(Vae, OfWan22NeedsItsOwnStatistics) {
  const ScratchFolder folder;
  fs::copy(reference("vae22/diffusers/vae/diffusion_pytorch_model.safetensors"), folder.path());
  fs::copy(reference("diffusers/vae/config.json"), folder.path());
  EXPECT_THAT([&] { load_codec(folder.path()); }, is_refused_with("needs 48 numbers in latents_mean"));
}

TEST(Vae, OtherWeightsAreRefused) {
  EXPECT_THAT([] { load_codec(reference("narrow-dit")); }, is_refused_with("holds no Wan VAE"));
}

TEST(Codec, NeverDropsFramesOrPixels) {
  const std::unique_ptr<Codec> codec = load_codec("pixels");
  EXPECT_THAT([&] { codec->encode(at::zeros({3, 8, 16, 16})); }, is_refused_with("4n + 1"));
  EXPECT_THAT([&] { codec->encode(at::zeros({3, 9, 16, 20})); }, is_refused_with("[3, 9, 16, 20]"));
  EXPECT_THAT([&] { codec->decode(at::zeros({4, 1, 2, 2})); }, is_refused_with("[4, 1, 2, 2]"));
}

// Slow waves that drift, in another phase for each colour.
at::Tensor smooth_video() {
  const auto axis = [](int64_t length, at::IntArrayRef shape) { return at::arange(length, at::kFloat).view(shape); };
  return 0.6 * at::sin(axis(3, {3, 1, 1, 1}) * 0.3 + axis(9, {9, 1, 1}) * 0.1 + axis(32, {32, 1}) * 0.13 +
                       axis(48, {48}) * 0.2);
}

TEST(Pixels, DecodesToTheClip) {
  const std::unique_ptr<Codec> codec = load_codec("pixels");
  const at::Tensor video = smooth_video();
  const at::Tensor latents = codec->encode(video);
  ASSERT_EQ(latents.sizes(), (at::IntArrayRef{16, 3, 4, 6}));
  EXPECT_LT(((codec->decode(latents) - video).norm() / video.norm()).item<double>(), 0.15);
  EXPECT_LT(relative_error(codec->encode(codec->decode(latents)), latents), 1e-5);
}

// Caches and trained models depend on these numbers. If they change, so must the identity and the marker's version.
TEST(Pixels, IsFixed) {
  const std::unique_ptr<Codec> codec = load_codec("pixels");
  EXPECT_EQ(codec->identity(), "pixels-1");
  const at::Tensor latents = codec->encode(smooth_video());
  EXPECT_NEAR((latents.flatten() * at::arange(latents.numel()).cos()).sum().item<double>(), -6.7636, 1e-3);
}

}  // namespace
}  // namespace sla2::model
