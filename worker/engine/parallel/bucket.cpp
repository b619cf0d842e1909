#include "worker/engine/parallel/bucket.h"

#include <ATen/ATen.h>

#include <algorithm>
#include <utility>

namespace sla2::parallel {
namespace {

// A matrix product's speed and rounding depend on its operands' alignment.
constexpr int64_t kAlignment = 64;

int64_t round_up(int64_t count, int64_t multiple) { return (count + multiple - 1) / multiple * multiple; }

// Autograd keeps views of the weights for the backward pass, so it is the memory under them that comes and goes.
void set_memory(const at::Tensor& tensor, size_t bytes) {
  const at::Storage& storage = tensor.storage();
  storage.set_data_ptr_noswap(storage.allocator()->allocate(bytes));
  storage.set_nbytes(bytes);
}

}  // namespace

Bucket::Bucket(std::vector<Parameter> parameters, const Placement& placement)
    : parameters_(std::move(parameters)),
      ranks_(&placement.ranks),
      trained_(parameters_.at(0).trained),
      sharded_(ranks_->size() > 1 && placement.sharding >= (trained_ ? Sharding::kOptimizer : Sharding::kFull)),
      transient_(sharded_ && placement.sharding == Sharding::kFull) {
  int64_t length = 0;
  for (const Parameter& parameter : parameters_) {
    starts_.push_back(length);
    length += round_up(c10::multiply_integers(parameter.shape), kAlignment);
  }
  const int64_t shards = sharded_ ? ranks_->size() : 1;
  length = round_up(length, shards * kAlignment);

  const at::TensorOptions computed = at::device(placement.device).dtype(parameters_[0].type);
  owned_ = at::zeros({length / shards}, trained_ ? computed.dtype(at::kFloat) : computed);
  whole_ = !sharded_ && owned_.dtype() == computed.dtype() ? owned_ : at::empty({length}, computed);
  if (trained_) gradient_ = at::zeros_like(owned_);

  for (size_t index = 0; index < parameters_.size(); ++index) {
    const Parameter& parameter = parameters_[index];
    const at::Tensor view = whole_.narrow(0, starts_[index], c10::multiply_integers(parameter.shape));
    // Not a view in autograd's eyes, which would take a second gather for a change to the weights.
    tensors_.push_back(view.view(parameter.shape).variable_data().requires_grad_(trained_));
    const auto [offset, start, count] = overlap(index);
    if (count == 0) continue;
    const at::Tensor value = placement.load(parameter.name);
    TORCH_CHECK_VALUE(value.sizes().equals(parameter.shape), parameter.name, " has shape ", value.sizes());
    owned_.narrow(0, start, count).copy_(value.flatten().narrow(0, offset, count));
  }
  release();
}

Bucket::Overlap Bucket::overlap(size_t index) const {
  const int64_t first = sharded_ ? ranks_->rank() * owned_.numel() : 0;
  const int64_t begin = std::max(starts_[index], first);
  const int64_t end =
      std::min(starts_[index] + c10::multiply_integers(parameters_[index].shape), first + owned_.numel());
  return {.offset = begin - starts_[index], .start = begin - first, .count = std::max<int64_t>(end - begin, 0)};
}

std::vector<Piece> Bucket::pieces() const {
  std::vector<Piece> pieces;
  for (size_t index = 0; trained_ && index < parameters_.size(); ++index) {
    const auto [offset, start, count] = overlap(index);
    if (count == 0) continue;
    const at::Tensor values = owned_.narrow(0, start, count);
    values.mutable_grad() = gradient_.narrow(0, start, count);
    pieces.push_back({parameters_[index], offset, values});
  }
  return pieces;
}

void Bucket::start_gather() {
  if (std::exchange(current_, true)) return;
  if (transient_) set_memory(whole_, whole_.nbytes());
  if (sharded_) {
    gathering_ = ranks_->start_all_gather(whole_, owned_.to(whole_.dtype()));
  } else if (!whole_.is_same(owned_)) {
    whole_.copy_(owned_);
  }
}

void Bucket::finish_gather() {
  start_gather();
  if (gathering_) ranks_->finish(std::exchange(gathering_, nullptr));
}

void Bucket::release() {
  if (!transient_) return;
  if (gathering_) finish_gather();
  set_memory(whole_, 0);
  current_ = false;
}

void Bucket::invalidate() {
  if (trained_) current_ = false;
}

void Bucket::zero_gradient() {
  if (trained_) gradient_.zero_();
}

const at::Tensor& Bucket::local_sum() {
  if (!sharded_) return gradient_;
  if (!local_sum_.defined()) local_sum_ = at::zeros({whole_.numel()}, gradient_.options());
  return local_sum_;
}

void Bucket::collect_gradients() {
  for (size_t index = 0; index < tensors_.size(); ++index) {
    const at::Tensor gradient = std::exchange(tensors_[index].mutable_grad(), {});
    if (gradient.defined())
      local_sum().narrow(0, starts_[index], gradient.numel()).view(gradient.sizes()).add_(gradient);
  }
}

void Bucket::start_reduce() {
  if (!trained_) return;
  finish_reduce();
  if (!sharded_) {
    reducing_ = ranks_->start_all_reduce(gradient_);
    return;
  }
  const at::Tensor part = at::empty_like(gradient_);
  reducing_ = [wait = ranks_->start_reduce_scatter(part, local_sum()), part, gradient = gradient_] {
    wait();
    gradient.add_(part);
  };
  local_sum_.reset();
}

void Bucket::finish_reduce() {
  if (reducing_) ranks_->finish(std::exchange(reducing_, nullptr));
}

}  // namespace sla2::parallel
