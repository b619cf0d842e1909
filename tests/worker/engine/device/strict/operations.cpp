// ATen on the stand-in: each operation is checked by CUDA's rules, counted, and computed by the processor's kernel.

#include <ATen/ATen.h>
#include <ATen/core/dispatch/Dispatcher.h>
#include <torch/library.h>

#include <set>

#include "tests/worker/engine/device/strict/counts.h"
#include "tests/worker/engine/device/strict/memory.h"
#include "tests/worker/engine/device/strict/streams.h"

namespace sla2::strict {
namespace {

using Names = std::set<std::string_view>;

// The processor has these as compositions of others, and a GPU as one launch.
const Names kWhole{"convolution", "convolution_backward", "_fused_rms_norm_backward"};
// The host has to know a value, to give a number or to size a result.
const Names kWaiting{"_local_scalar_dense", "nonzero",  "masked_select",    "equal", "_unique2", "unique_dim",
                     "unique_consecutive",  "bincount", "repeat_interleave"};
const Names kIndexing{"index", "_index_put_impl_"};
// Besides the elementwise ones, these take a number that is a tensor on the host.
const Names kTakingNumbers{"fill_", "masked_fill_", "index_fill_", "_index_put_impl_", "where"};
const Names kAllocating{"empty", "empty_strided", "resize_"};
// With deterministic algorithms, CUDA refuses these.
const Names kUnordered{"avg_pool3d_backward",
                       "_adaptive_avg_pool2d_backward",
                       "_adaptive_avg_pool3d_backward",
                       "upsample_linear1d_backward",
                       "upsample_bicubic2d_backward",
                       "grid_sampler_2d_backward",
                       "grid_sampler_3d_backward",
                       "histc",
                       "put_"};

// The driver takes so much of pageable memory at once. For more, it holds the host back.
constexpr size_t kStagedBytes = 1U << 16U;

std::string_view short_name(const c10::OperatorName& name) {
  return std::string_view(name.name).substr(std::string_view("aten::").size());
}

bool is_view(const c10::FunctionSchema& schema) {
  return std::ranges::any_of(schema.returns(), [](const c10::Argument& result) {
    return result.alias_info() != nullptr && !result.alias_info()->isWrite();
  });
}

// Replaces each tensor in the value, which may be a list.
void change_tensors(c10::IValue& value, const std::function<at::Tensor(const at::Tensor&)>& change) {
  if (value.isTensor() && value.toTensor().defined()) value = change(value.toTensor());
  if (!value.isTensorList() && !value.isOptionalTensorList()) return;
  const c10::impl::GenericList list = value.toList().copy();
  for (size_t index = 0; index < list.size(); ++index) {
    c10::IValue item = list.get(index);
    change_tensors(item, change);
    list.set(index, item);
  }
  value = list;
}

// One call, whose tensors the processor's kernel sees under their host addresses.
class Call {
 public:
  explicit Call(const c10::OperatorHandle& operation)
      : operation_(operation), name_(short_name(operation.operator_name())) {}

  void run(torch::jit::Stack& stack) {
    TORCH_CHECK(!kUnordered.contains(name_) || !at::globalContext().deterministicAlgorithms(), name_,
                " does not have a deterministic implementation on CUDA");
    const std::vector<c10::Argument>& arguments = operation_.schema().arguments();
    const size_t first = stack.size() - arguments.size();
    for (size_t index = 0; index < arguments.size(); ++index) take(stack[first + index], arguments[index]);
    operation_.redispatchBoxed(c10::DispatchKeySet(c10::DispatchKey::CPU), &stack);
    for (const auto& [tensor, alias] : written_) follow_resizing(tensor, alias);
    for (size_t index = first; index < stack.size(); ++index)
      change_tensors(stack[index], std::bind_front(&Call::give, this));

    if (!kAllocating.contains(name_) && name_ != "_local_scalar_dense") count_launch(name_);
    if (waits_ || kWaiting.contains(name_)) synchronize(current_stream(gpu()), name_);
  }

 private:
  c10::Device gpu() const { return gpu_.value_or(current_gpu()); }

  void meet(c10::Device gpu) {
    if (!gpu.has_index()) gpu = current_gpu();
    TORCH_CHECK(gpu_.value_or(gpu) == gpu, name_, " has tensors on two devices");
    gpu_ = gpu;
  }

  void take(c10::IValue& value, const c10::Argument& argument) {
    TORCH_CHECK(!value.isGenerator(), name_, " has the host's generator");
    if (value.isDevice() && value.toDevice().is_cuda()) {
      meet(value.toDevice());
      value = c10::Device(c10::kCPU);
    }
    const bool writes = argument.alias_info() != nullptr && argument.alias_info()->isWrite();
    const bool is_index = kIndexing.contains(name_) && argument.name() == "indices";
    change_tensors(value, [&](const at::Tensor& tensor) {
      waits_ = waits_ || (is_index && (tensor.is_cpu() || tensor.scalar_type() == at::kBool));
      if (tensor.is_cuda()) return alias_of(tensor, writes);
      if (tensor.unsafeGetTensorImpl()->is_wrapped_number()) return tensor;
      const bool takes_numbers =
          operation_.hasTag(at::Tag::pointwise) || kTakingNumbers.contains(name_) || name_.starts_with("_foreach_");
      TORCH_CHECK(is_index || (takes_numbers && tensor.dim() == 0 && !writes), name_, " has tensors on two devices");
      return tensor;
    });
  }

  at::Tensor alias_of(const at::Tensor& tensor, bool writes) {
    meet(tensor.device());
    note_use(tensor, current_stream(gpu()), writes, name_);
    auto known =
        std::ranges::find_if(storages_, [&](const auto& pair) { return pair.gpu.is_alias_of(tensor.storage()); });
    if (known == storages_.end()) known = storages_.insert(known, {tensor.storage(), on_host(tensor.storage())});
    at::Tensor alias = laid_in(known->host, tensor);
    if (writes) written_.emplace_back(tensor, alias);
    return alias;
  }

  void follow_resizing(const at::Tensor& tensor, const at::Tensor& alias) const {
    if (const size_t bytes = alias.storage().nbytes(); bytes != tensor.storage().nbytes()) {
      tensor.storage().set_data_ptr_noswap(adopt(alias.storage().set_data_ptr({}), bytes, gpu()));
      tensor.storage().set_nbytes(bytes);
    }
    if (tensor.sizes() == alias.sizes() && tensor.strides() == alias.strides()) return;
    tensor.unsafeGetTensorImpl()->set_sizes_and_strides(alias.sizes(), alias.strides(), alias.storage_offset());
  }

  at::Tensor give(const at::Tensor& result) {
    for (const auto& [tensor, alias] : written_) {
      if (alias.is_same(result)) return tensor;
    }
    auto known =
        std::ranges::find_if(storages_, [&](const auto& pair) { return pair.host.is_alias_of(result.storage()); });
    if (known != storages_.end()) return laid_in(known->gpu, result);
    // New memory is NaN.
    if (kAllocating.contains(name_) && result.numel() > 0)
      std::memset(result.storage().mutable_data(), 0xFF, result.storage().nbytes());
    return laid_in(storages_.emplace_back(Storages{adopt(result.storage(), gpu()), result.storage()}).gpu, result);
  }

  struct Storages {
    c10::Storage gpu;
    c10::Storage host;
  };

  const c10::OperatorHandle& operation_;
  std::string name_;
  std::optional<c10::Device> gpu_;
  bool waits_ = false;
  std::vector<Storages> storages_;
  std::vector<std::pair<at::Tensor, at::Tensor>> written_;
};

void compute(const c10::OperatorHandle& operation, torch::jit::Stack* stack) { Call(operation).run(*stack); }

// These touch no memory.
void rearrange(const c10::OperatorHandle& operation, torch::jit::Stack* stack) {
  operation.redispatchBoxed(c10::DispatchKeySet(c10::DispatchKey::CPU), stack);
}

at::Tensor& copy(at::Tensor& to, const at::Tensor& from, bool non_blocking) {
  if (to.numel() == 0) return to;
  const c10::Stream stream = current_stream(to.is_cuda() ? to.device() : from.device());
  if (from.is_cuda()) note_use(from, stream, /*writes=*/false, "copy_");
  if (to.is_cuda()) note_use(to, stream, /*writes=*/true, "copy_");
  {
    const at::AutoDispatchBelowADInplaceOrView unrecorded;
    (to.is_cuda() ? on_host(to) : to).copy_(from.is_cuda() ? on_host(from) : from);
  }
  count_launch("copy_");
  if (to.is_cuda() && from.is_cuda()) return to;

  const at::Tensor& host = to.is_cuda() ? from : to;
  count(to.is_cuda() ? "bytes_to_gpu" : "bytes_to_host", static_cast<int64_t>(host.nbytes()));
  const bool is_direct = is_pinned(host.const_data_ptr()) && host.is_contiguous() && to.dtype() == from.dtype();
  const bool is_staged = to.is_cuda() && host.nbytes() <= kStagedBytes;
  if (!non_blocking || !(is_direct || is_staged)) synchronize(stream, to.is_cuda() ? "copy to GPU" : "copy to host");
  return to;
}

// Counts the kernel that PyTorch would take on an H100.
at::Tensor attend(const at::Tensor& q, const at::Tensor& k, const at::Tensor& v, const std::optional<at::Tensor>& mask,
                  double dropout, bool causal, std::optional<double> scale, bool grouped) {
  const bool has_mask = mask && mask->defined();
  const bool is_narrow = q.itemsize() == 2 && q.size(-1) <= 256;
  const bool is_fused = q.dim() == 4 && q.stride(-1) == 1 && k.stride(-1) == 1 && v.stride(-1) == 1 && !grouped &&
                        (!has_mask || (!mask->requires_grad() && mask->scalar_type() != at::kBool));
  const bool is_free = !at::globalContext().deterministicAlgorithms();
  const char* kernel = is_narrow && is_free ? "cudnn" : is_narrow && !has_mask ? "flash" : "efficient";
  count(std::string(is_fused ? kernel : "math") + "_attention");
  if (!is_fused)
    return std::get<0>(at::_scaled_dot_product_attention_math(q, k, v, mask, dropout, causal, {}, scale, grouped));
  return std::get<0>(at::_scaled_dot_product_flash_attention_for_cpu(q, k, v, dropout, causal, mask, scale));
}

TORCH_LIBRARY_IMPL(aten, CUDA, library) {
  c10::Dispatcher& dispatcher = c10::Dispatcher::singleton();
  for (const c10::OperatorName& name : dispatcher.getAllOpNames()) {
    const std::optional<c10::OperatorHandle> operation = dispatcher.findSchema(name);
    if (!name.name.starts_with("aten::") || !operation) continue;
    if (operation->hasKernelForDispatchKey(c10::DispatchKey::CompositeImplicitAutograd)) continue;
    const std::string_view plain = short_name(name);
    const bool is_whole = kWhole.contains(plain) || plain.starts_with("_foreach_");
    if (!is_whole && !operation->hasKernelForDispatchKey(c10::DispatchKey::CPU)) continue;
    const bool computes = !is_view(operation->schema()) && plain != "set_" && plain != "is_set_to";
    library.impl(c10::toString(name).c_str(), computes ? torch::CppFunction::makeFromBoxedFunction<&compute>()
                                                       : torch::CppFunction::makeFromBoxedFunction<&rearrange>());
  }
  library.impl("copy_", copy);
  library.impl("scaled_dot_product_attention", attend);
}

TORCH_LIBRARY_IMPL(aten, AutogradCUDA, library) { library.impl("scaled_dot_product_attention", attend); }

}  // namespace
}  // namespace sla2::strict
