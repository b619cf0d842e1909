#include "worker/engine/parallel/bucket.h"

#include <ATen/ATen.h>

#include <algorithm>
#include <utility>

#include "worker/engine/parallel/eight_bits.h"

namespace sla2::parallel {
namespace {

// A matrix product's speed and rounding depend on its operands' alignment.
constexpr int64_t kAlignment = 64;
static_assert(kAlignment % eight_bits::kRun == 0);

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
      shards_(&placement.mesh.shards),
      replicas_(&placement.mesh.replicas),
      trained_(parameters_.at(0).trained),
      packed_(parameters_[0].packed),
      sharded_(shards_->size() > 1 && (trained_ || placement.sharding == Sharding::kFull)),
      transient_((sharded_ && placement.sharding == Sharding::kFull) || packed_ || (placement.offload && !trained_)) {
  int64_t length = 0;
  for (const Parameter& parameter : parameters_) {
    starts_.push_back(length);
    length += round_up(c10::multiply_integers(parameter.shape), kAlignment);
  }
  const int64_t shards = sharded_ ? shards_->size() : 1;
  length = round_up(length, shards * kAlignment);
  share_ = length / shards;

  load(placement);
  const at::TensorOptions computed = at::device(placement.device).dtype(parameters_[0].type);
  whole_ = !sharded_ && !transient_ && owned_.dtype() == computed.dtype() ? owned_ : at::empty({length}, computed);
  if (trained_) gradient_ = at::zeros_like(owned_);
  for (size_t index = 0; index < parameters_.size(); ++index) {
    const std::vector<int64_t>& shape = parameters_[index].shape;
    const at::Tensor view = whole_.narrow(0, starts_[index], c10::multiply_integers(shape));
    // Not a view in autograd's eyes, which would take a second gather for a change to the weights.
    tensors_.push_back(view.view(shape).variable_data().requires_grad_(trained_));
  }
  release();
}

void Bucket::load(const Placement& placement) {
  const bool offloads = placement.offload && !trained_;
  const at::TensorOptions where = offloads ? at::kCPU : placement.device;
  owned_ = packed_ ? at::zeros({eight_bits::bytes_of(share_)}, where.dtype(at::kChar))
                   : at::zeros({share_}, where.dtype(trained_ ? at::kFloat : parameters_[0].type));
  for (size_t index = 0; index < parameters_.size(); ++index) {
    const Parameter& parameter = parameters_[index];
    const auto [offset, start, count] = overlap(index);
    if (count == 0) continue;
    const at::Tensor value = placement.load(parameter.name);
    TORCH_CHECK_VALUE(value.sizes().equals(parameter.shape), parameter.name, " has shape ", value.sizes());
    const at::Tensor own = value.flatten().narrow(0, offset, count);
    const at::Tensor stored = packed_ ? eight_bits::pack(own) : own;
    owned_.narrow(0, packed_ ? eight_bits::bytes_of(start) : start, stored.numel()).copy_(stored);
  }
  if (offloads) offloaded_.emplace(std::exchange(owned_, {}));
}

Bucket::Overlap Bucket::overlap(size_t index) const {
  const int64_t first = sharded_ ? shards_->rank() * share_ : 0;
  const int64_t begin = std::max(starts_[index], first);
  const int64_t end = std::min(starts_[index] + c10::multiply_integers(parameters_[index].shape), first + share_);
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
  if (!packed_) {
    if (transient_) set_memory(whole_, whole_.nbytes());
    gathering_ = start_fetch(whole_);
    return;
  }
  const bool is_here = !sharded_ && !offloaded_;
  arrived_ = is_here ? owned_ : at::empty({eight_bits::bytes_of(whole_.numel())}, whole_.options().dtype(at::kChar));
  gathering_ = start_fetch(arrived_);
}

Wait Bucket::start_fetch(const at::Tensor& stored) const {
  if (!offloaded_) {
    if (sharded_) return shards_->start_all_gather(stored, owned_.to(stored.dtype()));
    if (!stored.is_same(owned_)) stored.copy_(owned_);
    return [] {};
  }
  const at::Tensor own = sharded_ ? offloaded_->empty_on(stored.device()) : stored;
  Wait gathered = [] {};
  // The gather starts beside too, or computing would have to wait for the copy.
  const Wait copied = device::run_beside(stored.device(), [&] {
    offloaded_->copy_to(own);
    if (sharded_) gathered = shards_->start_all_gather(stored, own);
  });
  return [copied, gathered, own] {
    copied();
    gathered();
  };
}

void Bucket::finish_gather() {
  start_gather();
  if (!gathering_) return;
  std::exchange(gathering_, nullptr)();
  if (!packed_) return;
  set_memory(whole_, whole_.nbytes());
  eight_bits::unpack(std::exchange(arrived_, {}), whole_);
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

void Bucket::start_reduce(bool last) {
  if (!trained_) return;
  finish_scatter();
  if (!sharded_) {
    if (last) summing_ = replicas_->start_all_reduce(gradient_);
    return;
  }
  is_last_ = last;
  const at::Tensor part = at::empty_like(gradient_);
  scattering_ = [wait = shards_->start_reduce_scatter(part, local_sum()), part, gradient = gradient_] {
    wait();
    gradient.add_(part);
  };
  local_sum_.reset();
}

void Bucket::finish_scatter() {
  if (!scattering_) return;
  std::exchange(scattering_, nullptr)();
  if (is_last_) summing_ = replicas_->start_all_reduce(gradient_);
}

void Bucket::finish_reduce() {
  finish_scatter();
  if (summing_) std::exchange(summing_, nullptr)();
}

}  // namespace sla2::parallel
