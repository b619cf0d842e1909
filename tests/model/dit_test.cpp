#include "model/wan/dit.h"

#include <ATen/CPUGeneratorImpl.h>
#include <torch/library.h>

#include "model/attention/sparse_attention.h"
#include "model/wan/model_folder.h"
#include "tests/model/comparisons.h"
#include "tests/model/references.h"
#include "tests/support/scratch_folder.h"

namespace sla2::model {
namespace {

Dit random_dit(const DitConfig& config, uint64_t seed) { return load_dit(random_weights(config, seed)); }

using sla2::testing::ScratchFolder;

constexpr DitConfig kSmall = {.dim = 64, .heads = 2, .layers = 2, .ffn_dim = 96, .text_dim = 32};

at::Tensor noise(at::IntArrayRef shape, uint64_t seed = 0) {
  return at::randn(shape, at::detail::createCPUGenerator(seed));
}

at::Tensor run(const Dit& dit, const at::Tensor& latents, const SelfAttention& attention) {
  return dit.forward(latents, at::full({1}, 500.0), noise({1, 5, 32}).to(latents.device()), attention);
}

void expect_matches_diffusers(const std::string& model, const std::string& name, at::ScalarType type = at::kFloat) {
  const Dit dit = load_dit(open_dit(reference(model)), at::kCPU, type);
  const NamedTensors expected = read_safetensors(reference(name + ".safetensors")).tensors;
  NamedTensors inputs = dit.parameters();
  inputs["latents"] = expected.at("latents");
  for (const auto& [key, input] : inputs) input.requires_grad_();

  const at::Tensor output =
      dit.forward(inputs.at("latents"), expected.at("timesteps"), expected.at("text"), full_attention());
  const std::string label = name + "-" + c10::toString(type);
  expect_error_below(label + "-output", relative_error(output, expected.at("output")), 1e-4);
  output.backward(expected.at("upstream").to(type));

  // Some gradients are zero but for rounding, such as those of the keys of a caption that is all padding.
  double largest = 0;
  for (const auto& [key, input] : inputs) largest = std::max(largest, input.grad().abs().max().item<double>());
  double worst = 0;
  for (const auto& [key, input] : inputs) {
    const at::Tensor& gradient = expected.at("gradient." + key);
    const double scale = std::max(gradient.abs().max().item<double>(), 1e-3 * largest);
    const double error = (input.grad() - gradient).abs().max().item<double>() / scale;
    EXPECT_LT(error, 1e-4) << key;
    worst = std::max(worst, error);
  }
  expect_error_below(label + "-gradients", worst, 1e-4);
}

TEST(Dit, MatchesDiffusersOnOneSampleWithAShortCaption) { expect_matches_diffusers("diffusers", "dit-one"); }
TEST(Dit, MatchesDiffusersOnABatchWithoutPadding) { expect_matches_diffusers("diffusers", "dit-two"); }
TEST(Dit, MatchesDiffusersWithNarrowHeadsAndNoCaption) { expect_matches_diffusers("narrow-dit", "dit-narrow"); }

// Float64 takes the stock operators that devices other than the CPU take.
TEST(Dit, MatchesDiffusersInFloat64) { expect_matches_diffusers("diffusers", "dit-one", at::kDouble); }

TEST(Dit, StaysNearFloat32InBfloat16) {
  const Dit dit = load_dit(open_dit(reference("diffusers")), at::kCPU, at::kBFloat16);
  EXPECT_EQ(dit.parameters().at("blocks.0.attn1.to_q.weight").scalar_type(), at::kBFloat16);
  EXPECT_EQ(dit.parameters().at("blocks.0.scale_shift_table").scalar_type(), at::kFloat);
  const NamedTensors expected = read_safetensors(reference("dit-one.safetensors")).tensors;
  const at::Tensor output =
      dit.forward(expected.at("latents"), expected.at("timesteps"), expected.at("text"), full_attention());
  EXPECT_EQ(output.scalar_type(), at::kFloat);
  expect_error_below("dit-bfloat16", relative_error(output, expected.at("output")), 0.03);
}

// PyTorch has these four for the meta device in Python alone.
using ThreeTensors = std::tuple<at::Tensor, at::Tensor, at::Tensor>;
using Optional = const std::optional<at::Tensor>&;

ThreeTensors meta_layer_norm(const at::Tensor& x, at::IntArrayRef, Optional weight, Optional bias, double) {
  return {x * weight.value() + bias.value(), at::empty_like(x), at::empty_like(x)};
}

ThreeTensors meta_layer_norm_backward(const at::Tensor& upstream, const at::Tensor&, at::IntArrayRef, const at::Tensor&,
                                      const at::Tensor&, Optional weight, Optional bias, std::array<bool, 3>) {
  return {at::empty_like(upstream), at::empty_like(weight.value()), at::empty_like(bias.value())};
}

at::Tensor meta_softmax(const at::Tensor& x, int64_t, std::optional<at::ScalarType>) { return at::empty_like(x); }

at::Tensor meta_polar(const at::Tensor& radii, const at::Tensor&) { return at::empty_like(radii, at::kComplexDouble); }

TEST(Dit, LeavesNoTensorOnTheCpuOfAnotherDevice) {
  torch::Library library = MAKE_TORCH_LIBRARY_IMPL(aten, Meta);
  library.impl("native_layer_norm", meta_layer_norm);
  library.impl("native_layer_norm_backward", meta_layer_norm_backward);
  library.impl("_safe_softmax", meta_softmax);
  library.impl("polar", meta_polar);
  const Dit dit = load_dit(open_dit(reference("narrow-dit")), at::kMeta);
  for (const auto& [name, parameter] : dit.parameters()) parameter.requires_grad_();
  const auto values = [](int64_t, const Grid&, const at::Tensor& q, const at::Tensor& k, const at::Tensor& v) {
    return q + k + v;
  };
  const at::Tensor output = run(dit, at::empty({1, 16, 2, 4, 6}, at::kMeta), values);
  EXPECT_TRUE(output.is_meta());
  output.sum().backward();
  for (const auto& [name, parameter] : dit.parameters()) EXPECT_TRUE(parameter.grad().is_meta()) << name;
}

TEST(Dit, PatchifyUndoesUnpatchify) {
  const at::Tensor latents = noise({2, 16, 3, 4, 10});
  EXPECT_TRUE(unpatchify(patchify(latents), token_grid(latents)).equal(latents));
}

TEST(Dit, ShowsAttentionEachLayerAndItsGrid) {
  std::vector<int64_t> layers;
  run(random_dit(kSmall, 0), noise({1, 16, 3, 4, 10}),
      [&](int64_t layer, const Grid& grid, const at::Tensor& q, const at::Tensor&, const at::Tensor& v) {
        layers.push_back(layer);
        EXPECT_EQ(grid, (Grid{3, 2, 5}));
        EXPECT_EQ(q.sizes(), (at::IntArrayRef{1, 2, 30, 32}));
        return v;
      });
  EXPECT_THAT(layers, ::testing::ElementsAre(0, 1));
}

TEST(Dit, NewModelDependsOnItsSeedAlone) {
  const Dit first = random_dit(kSmall, 7);
  at::rand({3});
  expect_same_tensors(random_dit(kSmall, 7).parameters(), first.parameters());
  for (const uint64_t seed : {uint64_t{8}, 7 + (uint64_t{1} << 32U)}) {
    EXPECT_FALSE(
        random_dit(kSmall, seed).parameters().at("proj_out.weight").equal(first.parameters().at("proj_out.weight")));
  }
}

TEST(Dit, RefusesSizesAndInputsThatDoNotFit) {
  EXPECT_THAT([] { random_dit({.dim = 100, .heads = 3, .layers = 1, .ffn_dim = 8}, 0); }, is_refused_with("3 heads"));
  EXPECT_THAT([] { Dit(kSmall, {}); }, is_refused_with("lacks the parameter"));
  EXPECT_THROW(run(random_dit(kSmall, 0), noise({1, 16, 1, 5, 4}), full_attention()), c10::ValueError);
  EXPECT_THROW(run(random_dit(kSmall, 0), noise({1, 4, 1, 4, 4}), full_attention()), c10::ValueError);
}

const std::vector<Scheme> kSchemes = {
    {},      {"sla2", "tiles"}, {"sla2", "axial"}, {"sla2", "tiles", /*centroids=*/true}, {"sla", "tiles"},
    {"vsa"}, {"vmoba"}};

Router uneven_router(const Grid& grid, const Scheme& scheme = {}) {
  Router router = top_k_router(kSmall.layers, kSmall.heads, kSmall.head_dim(), grid, 0.7, scheme);
  uint64_t seed = 0;
  for (const auto& [name, tensor] : router_tensors(router)) tensor.add_(noise(tensor.sizes(), ++seed));
  return router;
}

TEST(Router, SurvivesItsFile) {
  const ScratchFolder folder;
  Router router = uneven_router({2, 10, 13});
  for (const std::optional<Grid>& grid : {router.grid, std::optional<Grid>()}) {
    router.grid = grid;
    write_sparse_settings(folder.path(), {router, kernels::Quantization::kInt8});
    const SparseSettings read = read_sparse_settings(folder.path()).value();
    EXPECT_EQ(read.quantization, kernels::Quantization::kInt8);
    EXPECT_EQ(read.router.sparsity, 0.7);
    EXPECT_EQ(read.router.grid, grid);
    expect_same_tensors(router_tensors(read.router), router_tensors(router));
  }
  EXPECT_FALSE(read_sparse_settings(reference("diffusers")));
}

TEST(Router, EverySchemeAttendsAlikeAfterItsFile) {
  const ScratchFolder folder;
  const Dit dit = random_dit(kSmall, 0);
  const at::Tensor latents = noise({1, 16, 2, 20, 26});
  const auto output = [&](const Router& router) {
    return run(dit, latents, sparse_attention(router, kernels::Quantization::kNone));
  };
  for (const Scheme& scheme : kSchemes) {
    Router router = uneven_router(token_grid(latents), scheme);
    const at::Tensor uniform = output(router);
    router.layer_sparsity = {0.1, 0.9};
    write_sparse_settings(folder.path(), {router});
    const at::Tensor read = output(read_sparse_settings(folder.path()).value().router);
    EXPECT_TRUE(read.equal(output(router))) << scheme.method;
    EXPECT_FALSE(read.equal(uniform)) << scheme.method;
  }
}

TEST(Router, DamagedOrNewerFileIsRefused) {
  const ScratchFolder folder;
  write_router(folder / "good", uneven_router({2, 10, 13}));
  const auto read_edited = [&](const std::function<void(TensorFile&)>& edit) {
    TensorFile file = read_safetensors(folder / "good");
    edit(file);
    write_safetensors(folder / "edited", file);
    return [&] { read_router(folder / "edited"); };
  };
  EXPECT_THAT(read_edited([](auto& file) { file.metadata["format_version"] = "2"; }), is_refused_with("newer sla2"));
  EXPECT_THAT(read_edited([](auto& file) { file.metadata["sparsity"] = "97"; }), is_refused_with("sparsity"));
  EXPECT_THAT(read_edited([](auto& file) { file.metadata["grid"] = "9x10x13"; }), is_refused_with("its grid"));
  EXPECT_THAT(read_edited([](auto& file) { file.tensors.erase("blocks.1.proj_k"); }), is_refused_with("1.proj_k"));
  EXPECT_THAT(read_edited([](auto& file) { file.tensors["blocks.0.proj_q"].fill_(NAN); }), is_refused_with("finite"));
  EXPECT_THAT(read_edited([](auto& file) { file.metadata["method"] = "moba"; }), is_refused_with("'moba' is none"));
  EXPECT_THAT(read_edited([](auto& file) { file.metadata["order"] = "hilbert"; }), is_refused_with("its order"));
  EXPECT_THAT(read_edited([](auto& file) { file.metadata["tail"] = "centroid"; }), is_refused_with("0.alpha_gain"));
  EXPECT_THAT(read_edited([](auto& file) { file.metadata["layer_sparsity"] = "0.5"; }), is_refused_with("each layer"));
  EXPECT_THAT([] { check_router_fits(top_k_router(2, 4, 16, {1, 1, 1}, 0.9), kSmall); }, is_refused_with("4 heads"));
}

TEST(Router, AxialLayersTakeRowsAndColumnsInTurnWithAllTheirFrames) {
  const auto order_of = [](int64_t layer) { return token_order(Scheme{.order = "axial"}.layout_of(layer), {2, 2, 3}); };
  EXPECT_TRUE(order_of(2).equal(at::tensor({0, 6, 1, 7, 2, 8, 3, 9, 4, 10, 5, 11}, at::kLong)));
  EXPECT_TRUE(order_of(3).equal(at::tensor({0, 6, 3, 9, 1, 7, 4, 10, 2, 8, 5, 11}, at::kLong)));
}

TEST(Router, AnOrderOfTokensChangesNoGradientWhenEveryBlockIsKept) {
  const Grid grid{3, 5, 7};
  const at::Tensor x = noise({4, 1, 1, grid.tokens(), 16});
  const auto gradient = [&](const SelfAttention& attention) {
    const at::Tensor qkv = x.narrow(0, 0, 3).clone().requires_grad_();
    attention(0, grid, qkv[0], qkv[1], qkv[2]).backward(x[3]);
    return qkv.grad();
  };
  const Router axial = top_k_router(1, 1, 16, grid, 0, {"sla2", "axial"});
  EXPECT_TRUE(
      gradient(sparse_attention(axial, kernels::Quantization::kNone)).allclose(gradient(full_attention()), 0, 1e-5));
}

TEST(Router, ResamplingFollowsThePlaceInTheVideo) {
  // A block is half a frame of the first grid, and a whole frame of the second.
  const at::Tensor alpha = at::tensor({1.0F, 3.0F, 10.0F, 30.0F}).view({1, 4}).requires_grad_();
  const at::Tensor longer = resample_alpha(alpha, {2, 16, 16}, {4, 8, 16});
  EXPECT_TRUE(longer.equal(at::tensor({2.0F, 2.0F, 20.0F, 20.0F}).view({1, 4})));
  longer.select(1, 3).sum().backward();
  EXPECT_TRUE(alpha.grad().equal(at::tensor({0.0F, 0.0F, 0.5F, 0.5F}).view({1, 4})));
  // A ragged last block is a mean too.
  EXPECT_TRUE(resample_alpha(at::full({2, 4}, 3.0), {2, 16, 16}, {3, 7, 13}).allclose(at::full({2, 3}, 3.0)));
  // In tiles, a block is the left or right half of both frames, and a quarter of the wider video.
  const at::Tensor halves = at::tensor({1.0F, 3.0F}).view({1, 2});
  EXPECT_TRUE(resample_alpha(halves, {2, 8, 16}, {2, 8, 32}, Layout::kTiles)
                  .equal(at::tensor({1.0F, 1.0F, 3.0F, 3.0F}).view({1, 4})));
}

// docs/performance.md sets these beside the paper's.
TEST(Router, CountsTheFlopsOfBothWanModels) {
  const auto teraflops = [](int64_t layers, int64_t heads, const Grid& grid, double sparsity, const Scheme& scheme) {
    const Router router{{.sparsity = sparsity, .scheme = scheme}, std::vector<RouterLayer>(layers)};
    return attention_flops(router, heads, 128, grid) / 1e12;
  };
  EXPECT_NEAR(teraflops(30, 12, {21, 30, 52}, 0, {"full"}), 4 * 32760.0 * 32760 * 1536 * 30 / 1e12, 1e-9);
  EXPECT_NEAR(teraflops(40, 40, {21, 45, 80}, 0, {"full"}), 4 * 75600.0 * 75600 * 5120 * 40 / 1e12, 1e-9);
  for (const auto& [sparsity, small, large] :
       {std::tuple{0.9, 20.50, 476.0}, {0.95, 10.455, 242.2}, {0.97, 6.59, 147.0}}) {
    EXPECT_NEAR(teraflops(30, 12, {21, 30, 52}, sparsity, {}), small, 0.005);
    EXPECT_NEAR(teraflops(40, 40, {21, 45, 80}, sparsity, {}), large, 0.05);
  }
}

TEST(Router, KeepingEveryBlockIsFullAttention) {
  const Dit dit = random_dit(kSmall, 0);
  const at::Tensor latents = noise({1, 16, 2, 20, 26});
  Router router = uneven_router(token_grid(latents));
  const at::Tensor full = run(dit, latents, full_attention());
  EXPECT_GT(relative_error(run(dit, latents, sparse_attention(router, kernels::Quantization::kNone)), full), 1e-3);
  for (const Scheme& scheme : kSchemes) {
    // VSA adds its coarse attention through a gate, which starts shut.
    router = scheme.method == "vsa" ? top_k_router(kSmall.layers, kSmall.heads, kSmall.head_dim(), {1, 1, 1}, 0, scheme)
                                    : uneven_router(token_grid(latents), scheme);
    router.sparsity = 0;
    EXPECT_LT(relative_error(run(dit, latents, sparse_attention(router, kernels::Quantization::kNone)), full), 1e-5);
  }
}

TEST(Router, AlphaIsTrainedOnAnotherGrid) {
  const Router router = uneven_router({1, 16, 16});
  const at::Tensor& alpha = router.layers[1].at("alpha_logit").requires_grad_();
  run(random_dit(kSmall, 0), noise({1, 16, 2, 20, 26}), sparse_attention(router, kernels::Quantization::kInt8))
      .square()
      .sum()
      .backward();
  EXPECT_EQ(alpha.grad().count_nonzero().item<int64_t>(), alpha.numel());
}

}  // namespace
}  // namespace sla2::model
