#include "kernels/cuda/biased.h"

#include "kernels/cuda/heads.h"

namespace sla2::kernels::cuda {
namespace {

using at::Tensor;

/// The query blocks are shared out among at most so many thread blocks for each block of keys.
constexpr Index kMostRuns = 8;

/// [all heads, keys, 2 dim]: `x` rounded to `type`, and then what that left.
Tensor in_two_parts(const Tensor& x, at::ScalarType type) {
  const Tensor upper = x.to(type);
  return by_head(at::cat({upper, (x - upper).to(type)}, 3));
}

/// Inputs in the layout that the kernels read.
struct Call {
  const Heads all;
  const Tensor q, k, v, bias;

  Call(const Launcher& launcher, const BiasedInputs& x)
      : all(launcher, x.q),
        q(as_source(x.q)),
        k(in_two_parts(x.k, x.q.scalar_type())),
        v(in_two_parts(x.v, x.q.scalar_type())),
        bias(by_head(x.bias)) {}

  BiasedProblem problem() const {
    return {all.shape(),           all.source(q),         static_cast<int>(k.size(1)),
            all.read<uint16_t>(k), all.read<uint16_t>(v), all.read<float>(bias)};
  }
};

}  // namespace

SparseOutput run_biased(const Launcher& launcher, const BiasedInputs& inputs) {
  const Call call(launcher, inputs);
  const Heads& all = call.all;
  const Tensor values = all.make({all.shape().tokens, all.dim()});
  const Tensor log_sum_exp = all.make({all.shape().tokens});
  all.launch_blocks(all.kernels().biased_forward.at(all.element()), all.shape().query_blocks,
                    {call.problem(), floats_of(values), floats_of(log_sum_exp)});
  return {by_sample(values, call.q), by_sample(log_sum_exp, call.q)};
}

Gradients run_biased_backward(const Launcher& launcher, const BiasedInputs& inputs, const SparseOutput& grad) {
  const Call call(launcher, inputs);
  const Heads& all = call.all;
  const BiasedProblem problem = call.problem();
  const UpstreamTensors upstream(all, grad, call.q.scalar_type());
  const Tensor d_q = all.make({all.shape().tokens, all.dim()}, call.q.scalar_type());
  all.launch_blocks(all.kernels().biased_query_backward.at(all.element()), all.shape().query_blocks,
                    {problem, upstream.of(all), all.write<uint16_t>(d_q)});

  const Index blocks_per_run = divide_up(all.shape().query_blocks, kMostRuns);
  const Index runs = divide_up(all.shape().query_blocks, blocks_per_run);
  const Tensor d_k = all.make({runs, problem.keys, all.dim()});
  const Tensor d_v = all.make({runs, problem.keys, all.dim()});
  all.launch_blocks(all.kernels().biased_key_backward.at(all.element()), runs * divide_up(problem.keys, kKeyRows),
                    {problem, upstream.of(all), static_cast<int>(runs), static_cast<int>(blocks_per_run),
                     floats_of(d_k), floats_of(d_v)});
  return {by_sample(d_q, call.q), by_sample(d_k.sum(1), call.q), by_sample(d_v.sum(1), call.q)};
}

}  // namespace sla2::kernels::cuda
