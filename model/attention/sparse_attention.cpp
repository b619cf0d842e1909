#include "model/attention/sparse_attention.h"

#include <spdlog/spdlog.h>

#include <mutex>

#include "kernels/methods/methods.h"

namespace sla2::model {
namespace {

using at::Tensor;

kernels::Sides sides_of(const Grid& grid) { return {grid.frames, grid.rows, grid.columns}; }

// [blocks of `from`, blocks of `to`]: the share of each target block's tokens that lie nearest to a source block.
Tensor resampling_matrix(const Grid& from, const Grid& to, const Scheme& scheme) {
  const auto nearest = [](int64_t index, int64_t old_side, int64_t new_side) {
    return (2 * index + 1) * old_side / (2 * new_side);
  };
  const auto blocks_of = [&](const Grid& grid) {
    return token_order(scheme, grid).argsort().floor_divide(kernels::kQueryBlock);
  };
  const Tensor sources = blocks_of(from);
  const Tensor targets = blocks_of(to);
  Tensor counts = at::zeros({kernels::query_blocks(from.tokens()), kernels::query_blocks(to.tokens())}, at::kFloat);
  auto cells = counts.accessor<float, 2>();
  for (int64_t token = 0; token < to.tokens(); ++token) {
    const int64_t frame = nearest(token / (to.rows * to.columns), from.frames, to.frames);
    const int64_t row = nearest(token / to.columns % to.rows, from.rows, to.rows);
    const int64_t column = nearest(token % to.columns, from.columns, to.columns);
    const int64_t source = (frame * from.rows + row) * from.columns + column;
    cells[sources.const_data_ptr<int64_t>()[source]][targets.const_data_ptr<int64_t>()[token]] += 1;
  }
  return counts / counts.sum(0, /*keepdim=*/true);
}

class SparseAttention {
 public:
  SparseAttention(Router router, kernels::Quantization quantization, int64_t first_head, Routings* routings)
      : router_(std::move(router)), quantization_(quantization), first_head_(first_head), routings_(routings) {}

  Tensor attend(int64_t layer, const Grid& grid, const Tensor& q, const Tensor& k, const Tensor& v) {
    const Tables& tables = tables_for(grid, q.device());
    if (!router_.scheme.tiles) return attend_in_order(layer, grid, tables, q, k, v);
    const auto tiled = [&](const Tensor& x) { return x.index_select(2, tables.order); };
    return attend_in_order(layer, grid, tables, tiled(q), tiled(k), tiled(v)).index_select(2, tables.places);
  }

 private:
  // What depends on the grid alone. Each is undefined where it would change nothing.
  struct Tables {
    Tensor order;
    Tensor places;
    Tensor resampling;
  };

  const Tables& tables_for(const Grid& grid, at::Device device) {
    const std::scoped_lock lock(mutex_);
    if (const auto found = tables_.find(grid); found != tables_.end()) return found->second;
    // Tables that were made while sampling must serve for training too.
    const c10::InferenceMode ordinary_tensors(false);
    Tables tables{.resampling = resampling_for(grid)};
    if (tables.resampling.defined()) tables.resampling = tables.resampling.to(device);
    if (router_.scheme.tiles) {
      const Tensor order = token_order(router_.scheme, grid);
      tables.order = order.to(device);
      tables.places = order.argsort().to(device);
    }
    return tables_[grid] = tables;
  }

  Tensor resampling_for(const Grid& grid) const {
    const Tensor& alpha_logit = router_.layers.at(0).alpha_logit;
    if (!alpha_logit.defined()) return {};
    const std::optional<Grid>& trained = router_.grid;
    const int64_t blocks = alpha_logit.size(1);
    if (trained ? *trained == grid : blocks == kernels::query_blocks(grid.tokens())) return {};
    // Without a grid, all that is known of a token is its place in raster order.
    const Grid from = trained.value_or(Grid{1, 1, blocks * kernels::kQueryBlock});
    spdlog::info("The router was trained on {} tokens; its alpha is resampled to {}", format_grid(from),
                 format_grid(grid));
    return resampling_matrix(from, trained ? grid : Grid{1, 1, grid.tokens()}, router_.scheme);
  }

  Tensor attend_in_order(int64_t layer, const Grid& grid, const Tables& tables, const Tensor& q, const Tensor& k,
                         const Tensor& v) const {
    const RouterLayer& weights = router_.layers.at(layer);
    const double sparsity = router_.sparsity_of(layer);
    const auto own = [&](const Tensor& per_head) { return per_head.narrow(0, first_head_, q.size(1)); };
    switch (router_.scheme.method) {
      case Method::kFull:
        return full_attention()(layer, grid, q, k, v);
      case Method::kSla:
        return kernels::sla_attention(q, k, v, own(weights.proj_linear), sparsity);
      case Method::kVsa:
        return kernels::vsa_attention(q, k, v, own(weights.gate), own(weights.gate_bias), sides_of(grid), sparsity);
      case Method::kVmoba:
        return kernels::vmoba_attention(q, k, v, sides_of(grid), layer, sparsity);
      case Method::kSla2:
        break;
    }
    kernels::Routing fresh;
    kernels::Routing& routing = routings_ != nullptr ? (*routings_)[layer] : fresh;
    if (!routing.blocks.defined()) routing = kernels::route(q, k, own(weights.proj_q), own(weights.proj_k), sparsity);
    if (router_.scheme.centroids) {
      return kernels::attend_with_centroids(q, k, v, routing, own(weights.alpha_gain), own(weights.alpha_bias),
                                            quantization_);
    }
    const Tensor alpha_logit = own(weights.alpha_logit);
    return kernels::attend(
        q, k, v, routing, tables.resampling.defined() ? alpha_logit.mm(tables.resampling) : alpha_logit, quantization_);
  }

  Router router_;
  kernels::Quantization quantization_;
  int64_t first_head_;
  Routings* routings_;
  std::mutex mutex_;
  std::map<Grid, Tables> tables_;
};

// Of one head, over 2 d: a product of [m, d] by [d, n] counts as m n.
int64_t products(const Scheme& scheme, int64_t layer, double sparsity, int64_t dim, const Grid& grid) {
  const int64_t tokens = grid.tokens();
  const int64_t rows = kernels::query_blocks(tokens);
  const int64_t blocks = kernels::key_blocks(tokens);
  const auto sparse = [&](int64_t available) {
    return 2 * tokens * std::min(tokens, kernels::kept_blocks(available, sparsity) * kernels::kKeyBlock);
  };
  switch (scheme.method) {
    case Method::kSla2:
      return (rows + blocks) * dim + rows * blocks + sparse(blocks) + 2 * tokens * (scheme.centroids ? blocks : dim);
    case Method::kSla:
      return rows * blocks + sparse(blocks) + 3 * tokens * dim;
    case Method::kVsa: {
      const int64_t cubes = kernels::vsa_cubes(sides_of(grid));
      return 2 * cubes * cubes + sparse(cubes) + tokens * dim;
    }
    case Method::kVmoba: {
      const std::vector<int64_t> sizes = kernels::vmoba_block_sizes(sides_of(grid), layer);
      const int64_t own_blocks = std::inner_product(sizes.begin(), sizes.end(), sizes.begin(), int64_t{0});
      const int64_t budget = tokens * tokens * kernels::kept_basis_points(sparsity) / kernels::kBasisPoints;
      return tokens * std::ssize(sizes) + 2 * std::max(own_blocks, budget);
    }
    case Method::kFull:
      break;
  }
  return 2 * tokens * tokens;
}

}  // namespace

SelfAttention sparse_attention(const Router& router, kernels::Quantization quantization, int64_t first_head,
                               Routings* routings) {
  return std::bind_front(&SparseAttention::attend,
                         std::make_shared<SparseAttention>(router, quantization, first_head, routings));
}

Tensor token_order(const Scheme& scheme, const Grid& grid) {
  return scheme.tiles ? kernels::tile_order(sides_of(grid)) : at::arange(grid.tokens());
}

Tensor resample_alpha(const Tensor& alpha_logit, const Grid& from, const Grid& to, const Scheme& scheme) {
  TORCH_CHECK_VALUE(alpha_logit.dim() == 2 && alpha_logit.size(1) == kernels::query_blocks(from.tokens()),
                    "alpha_logit of shape ", alpha_logit.sizes(), " is not for the grid ", format_grid(from));
  return from == to ? alpha_logit : alpha_logit.mm(resampling_matrix(from, to, scheme).to(alpha_logit.options()));
}

double attention_flops(const Router& router, int64_t heads, int64_t head_dim, const Grid& grid) {
  double sum = 0;
  for (int64_t layer = 0; layer < std::ssize(router.layers); ++layer) {
    sum += static_cast<double>(products(router.scheme, layer, router.sparsity_of(layer), head_dim, grid));
  }
  return sum * static_cast<double>(2 * head_dim * heads);
}

}  // namespace sla2::model
