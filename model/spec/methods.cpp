#include "model/spec/methods.h"

#include <fmt/format.h>

#include <algorithm>
#include <numeric>

#include "base/error.h"
#include "base/text.h"
#include "kernels/blocks.h"
#include "kernels/methods/grid_blocks.h"

namespace sla2::model {
namespace {

using enum MethodTensor::Side;
using enum MethodTensor::Start;

kernels::Sides sides_of(const Grid& grid) { return {grid.frames, grid.rows, grid.columns}; }

int64_t sparse_products(const HeadWork& work, int64_t key_blocks) {
  const int64_t tokens = work.grid.tokens();
  return 2 * tokens * std::min(tokens, kernels::kept_blocks(key_blocks, work.sparsity) * kernels::kKeyBlock);
}

MethodSpec sla2() {
  const MethodTensor proj_q{"proj_q", {kChannels, kChannels}, kIdentity, /*routes=*/true};
  const MethodTensor proj_k{"proj_k", {kChannels, kChannels}, kIdentity, /*routes=*/true};
  const auto products = [](const HeadWork& work) {
    const int64_t tokens = work.grid.tokens();
    const int64_t rows = kernels::query_blocks(tokens);
    const int64_t blocks = kernels::key_blocks(tokens);
    const int64_t router = (rows + blocks) * work.dim + rows * blocks;
    return router + sparse_products(work, blocks) + 2 * tokens * (work.centroids ? blocks : work.dim);
  };
  return {.name = "sla2",
          .title = "SLA2",
          .is_sla2 = true,
          .takes_order = true,
          .tensors = {proj_q, proj_k, {"alpha_logit", {kQueryBlocks}}},
          .centroid_tensors = {proj_q, proj_k, {"alpha_gain", {}, kOnes}, {"alpha_bias", {}}},
          .products = products,
          .kept = [](const HeadWork&) { return KeptNumbers{1, 1}; }};
}

MethodSpec full() {
  return {.name = kFullAttention,
          .title = "full attention",
          .is_sparse = false,
          .products = [](const HeadWork& work) { return 2 * work.grid.tokens() * work.grid.tokens(); },
          .kept = [](const HeadWork&) { return KeptNumbers(); }};
}

MethodSpec sla() {
  const auto products = [](const HeadWork& work) {
    const int64_t tokens = work.grid.tokens();
    const int64_t blocks = kernels::key_blocks(tokens);
    return kernels::query_blocks(tokens) * blocks + sparse_products(work, blocks) + 3 * tokens * work.dim;
  };
  return {.name = "sla",
          .title = "SLA",
          .takes_order = true,
          .tensors = {{"proj_linear", {kChannels, kChannels}}},
          .products = products,
          .kept = [](const HeadWork&) { return KeptNumbers{8, 1}; }};
}

MethodSpec vsa() {
  const auto products = [](const HeadWork& work) {
    const int64_t cubes = kernels::vsa_cubes(sides_of(work.grid));
    return 2 * cubes * cubes + sparse_products(work, cubes) + work.grid.tokens() * work.dim;
  };
  // Where the cubes overhang the grid, it works on padded copies and then takes the padding's weight out.
  const auto kept = [](const HeadWork& work) {
    const int64_t places = kernels::vsa_cubes(sides_of(work.grid)) * kernels::kKeyBlock;
    if (places == work.grid.tokens()) return KeptNumbers{3, 1};
    return KeptNumbers{4 * static_cast<double>(places) / static_cast<double>(work.grid.tokens()) + 1, 0.5};
  };
  return {.name = "vsa",
          .title = "VSA",
          .needs_grid = true,
          .tensors = {{"gate", {kChannels, kChannels}}, {"gate_bias", {kChannels}}},
          .products = products,
          .kept = kept};
}

// The pairs of a query and a key that attend: each query's own block, and others while the budget lasts.
int64_t vmoba_pairs(const HeadWork& work, const std::vector<int64_t>& block_sizes) {
  const int64_t tokens = work.grid.tokens();
  return std::max(std::inner_product(block_sizes.begin(), block_sizes.end(), block_sizes.begin(), int64_t{0}),
                  tokens * tokens * kernels::kept_basis_points(work.sparsity) / kernels::kBasisPoints);
}

MethodSpec vmoba() {
  const auto products = [](const HeadWork& work) {
    const std::vector<int64_t> sizes = kernels::vmoba_block_sizes(sides_of(work.grid), work.layer);
    return work.grid.tokens() * std::ssize(sizes) + 2 * vmoba_pairs(work, sizes);
  };
  // It has no kernel, so autograd keeps a weight for each pair, and a query and two sums for each block that is chosen.
  const auto kept = [](const HeadWork& work) {
    const std::vector<int64_t> sizes = kernels::vmoba_block_sizes(sides_of(work.grid), work.layer);
    const auto tokens = static_cast<double>(work.grid.tokens());
    const double keys = static_cast<double>(vmoba_pairs(work, sizes)) / tokens;
    return KeptNumbers{keys / static_cast<double>(work.dim) + 2 * keys * static_cast<double>(sizes.size()) / tokens +
                       1};
  };
  return {.name = "vmoba", .title = "VMoBA", .needs_grid = true, .products = products, .kept = kept};
}

}  // namespace

const std::vector<MethodSpec>& methods() {
  static const std::vector<MethodSpec> all{sla2(), full(), sla(), vsa(), vmoba()};
  return all;
}

const MethodSpec& find_method(const std::string& name) {
  const auto found = std::ranges::find(methods(), name, &MethodSpec::name);
  if (found != methods().end()) return *found;
  std::vector<std::string> names;
  for (const MethodSpec& method : methods()) names.push_back(method.name);
  throw InputError(fmt::format("'{}' is none of the methods {}", printable(name), fmt::join(names, ", ")));
}

Layout Scheme::layout_of(int64_t layer) const {
  if (order == "axial") return layer % 2 == 0 ? Layout::kRows : Layout::kColumns;
  return order == "tiles" ? Layout::kTiles : Layout::kFrames;
}

double head_flops(const Scheme& scheme, const Grid& grid, int64_t dim, int64_t layer, double sparsity) {
  return static_cast<double>(2 * dim) *
         static_cast<double>(scheme.spec().products({grid, dim, layer, sparsity, scheme.centroids}));
}

}  // namespace sla2::model
