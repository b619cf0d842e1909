#include "model/attention/sparse_attention.h"

#include <spdlog/spdlog.h>
#include <torch/csrc/autograd/custom_function.h>

#include <mutex>

#include "kernels/methods/methods.h"
#include "kernels/methods/registry.h"

namespace sla2::model {
namespace {

using at::Tensor;

kernels::Sides sides_of(const Grid& grid) { return {grid.frames, grid.rows, grid.columns}; }

// [blocks of `from`, blocks of `to`]: the share of each target block's tokens that lie nearest to a source block.
Tensor resampling_matrix(const Grid& from, const Grid& to, Layout layout) {
  const auto nearest = [](int64_t index, int64_t old_side, int64_t new_side) {
    return (2 * index + 1) * old_side / (2 * new_side);
  };
  const auto blocks_of = [&](const Grid& grid) {
    return token_order(layout, grid).argsort().floor_divide(kernels::kQueryBlock);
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

// Tokens in another order. index_select's own gradient allows for repeats, and on a GPU sorts to add them in order.
struct Permuted : torch::autograd::Function<Permuted> {
  using Context = torch::autograd::AutogradContext;
  using Tensors = torch::autograd::variable_list;

  static Tensor forward(Context* context, const Tensor& x, const Tensor& order, const Tensor& inverse) {
    context->save_for_backward({inverse});
    return x.index_select(2, order);
  }

  static Tensors backward(Context* context, const Tensors& grads) {
    return {grads[0].index_select(2, context->get_saved_variables()[0]), {}, {}};
  }
};

class SparseAttention {
 public:
  SparseAttention(Router router, kernels::Quantization quantization, int64_t first_head, Routings* routings)
      : router_(std::move(router)), quantization_(quantization), first_head_(first_head), routings_(routings) {}

  Tensor attend(int64_t layer, const Grid& grid, const Tensor& q, const Tensor& k, const Tensor& v) {
    const Tables& tables = tables_for(grid, router_.scheme.layout_of(layer), q.device());
    if (!tables.order.defined()) return attend_in_order(layer, grid, tables, q, k, v);
    const auto sorted = [&](const Tensor& x) { return Permuted::apply(x, tables.order, tables.places); };
    const Tensor attended = attend_in_order(layer, grid, tables, sorted(q), sorted(k), sorted(v));
    return Permuted::apply(attended, tables.places, tables.order);
  }

 private:
  // What depends on the grid and the layout alone. Each is undefined where it would change nothing.
  struct Tables {
    Tensor order;
    Tensor places;
    Tensor resampling;
  };

  const Tables& tables_for(const Grid& grid, Layout layout, at::Device device) {
    const std::scoped_lock lock(mutex_);
    if (const auto found = tables_.find({grid, layout}); found != tables_.end()) return found->second;
    // Tables that were made while sampling must serve for training too.
    const c10::InferenceMode ordinary_tensors(false);
    Tables tables{.resampling = resampling_for(grid, layout)};
    if (tables.resampling.defined()) tables.resampling = tables.resampling.to(device);
    if (layout != Layout::kFrames) {
      const Tensor order = token_order(layout, grid);
      tables.order = order.to(device);
      tables.places = order.argsort().to(device);
    }
    return tables_[{grid, layout}] = tables;
  }

  Tensor resampling_for(const Grid& grid, Layout layout) const {
    if (!router_.layers.at(0).contains(kAlphaLogit)) return {};
    const Tensor& alpha_logit = router_.layers.at(0).at(kAlphaLogit);
    const std::optional<Grid>& trained = router_.grid;
    const int64_t blocks = alpha_logit.size(1);
    if (trained ? *trained == grid : blocks == kernels::query_blocks(grid.tokens())) return {};
    // Without a grid, all that is known of a token is its place in raster order.
    const Grid from = trained.value_or(Grid{1, 1, blocks * kernels::kQueryBlock});
    if (layout == router_.scheme.layout_of(0))
      spdlog::info("The router was trained on {} tokens; its alpha is resampled to {}", format_grid(from),
                   format_grid(grid));
    return resampling_matrix(from, trained ? grid : Grid{1, 1, grid.tokens()}, layout);
  }

  Tensor attend_in_order(int64_t layer, const Grid& grid, const Tables& tables, const Tensor& q, const Tensor& k,
                         const Tensor& v) const {
    kernels::Routing fresh;
    kernels::MethodCall call{q,
                             k,
                             v,
                             router_.layers.at(layer),
                             sides_of(grid),
                             layer,
                             router_.sparsity_of(layer),
                             quantization_,
                             routings_ != nullptr ? (*routings_)[layer] : fresh};
    for (auto& [name, weight] : call.weights) {
      weight = weight.narrow(0, first_head_, q.size(1));
      if (name == kAlphaLogit && tables.resampling.defined()) weight = weight.mm(tables.resampling);
    }
    return kernels::find_method(router_.scheme.method).attend(call);
  }

  Router router_;
  kernels::Quantization quantization_;
  int64_t first_head_;
  Routings* routings_;
  std::mutex mutex_;
  std::map<std::pair<Grid, Layout>, Tables> tables_;
};

}  // namespace

SelfAttention sparse_attention(const Router& router, kernels::Quantization quantization, int64_t first_head,
                               Routings* routings) {
  if (!router.scheme.spec().is_sparse) return full_attention();
  return std::bind_front(&SparseAttention::attend,
                         std::make_shared<SparseAttention>(router, quantization, first_head, routings));
}

Tensor token_order(Layout layout, const Grid& grid) {
  if (layout == Layout::kTiles) return kernels::tile_order(sides_of(grid));
  const Tensor places = at::arange(grid.tokens()).view({grid.frames, grid.rows, grid.columns});
  if (layout == Layout::kFrames) return places.flatten();
  return (layout == Layout::kRows ? places.permute({1, 2, 0}) : places.permute({2, 1, 0})).flatten();
}

Tensor resample_alpha(const Tensor& alpha_logit, const Grid& from, const Grid& to, Layout layout) {
  TORCH_CHECK_VALUE(alpha_logit.dim() == 2 && alpha_logit.size(1) == kernels::query_blocks(from.tokens()),
                    "alpha_logit of shape ", alpha_logit.sizes(), " is not for the grid ", format_grid(from));
  return from == to ? alpha_logit : alpha_logit.mm(resampling_matrix(from, to, layout).to(alpha_logit.options()));
}

double attention_flops(const Router& router, int64_t heads, int64_t head_dim, const Grid& grid) {
  double sum = 0;
  for (int64_t layer = 0; layer < std::ssize(router.layers); ++layer) {
    sum += head_flops(router.scheme, grid, head_dim, layer, router.sparsity_of(layer));
  }
  return sum * static_cast<double>(heads);
}

}  // namespace sla2::model
