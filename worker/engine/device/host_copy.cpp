#include "worker/engine/device/host_copy.h"

#include <c10/core/Event.h>
#include <c10/core/StreamGuard.h>
#include <c10/core/impl/VirtualGuardImpl.h>

#include <bit>
#include <utility>

namespace sla2::device {
namespace {

// Below this many numbers, what rounding up wastes is not worth another copy.
constexpr int64_t kSmallestPiece = 1U << 20U;

}  // namespace

std::function<void()> run_beside(c10::Device gpu, const std::function<void()>& work) {
  const c10::impl::VirtualGuardImpl streams(gpu.type());
  // A process has one GPU. With one such stream, a copy back cannot overtake the copy out.
  static const c10::Stream second = streams.getStreamFromGlobalPool(gpu);
  const auto event = std::make_shared<c10::Event>(gpu.type());
  event->record(streams.getStream(gpu));
  event->block(second);
  {
    const c10::StreamGuard guard(second);
    work();
  }
  event->record(second);
  return [event, gpu] { event->block(c10::impl::VirtualGuardImpl(gpu.type()).getStream(gpu)); };
}

// LibTorch rounds each page-locked block up to a power of two, so the pieces have such sizes.
HostCopy::HostCopy(const at::Tensor& values) : sizes_(values.sizes().vec()) {
  const at::Tensor flat = values.view(-1);
  int64_t start = 0;
  do {
    const int64_t left = flat.numel() - start;
    const int64_t count = left <= kSmallestPiece ? left : static_cast<int64_t>(std::bit_floor<uint64_t>(left));
    pieces_.push_back(at::empty({count}, at::dtype(flat.dtype()).pinned_memory(true)));
    pieces_.back().copy_(flat.narrow(0, start, count), /*non_blocking=*/true);
    start += count;
  } while (start < flat.numel());
}

void HostCopy::copy_to(const at::Tensor& values) const {
  int64_t start = 0;
  for (const at::Tensor& piece : pieces_) {
    values.view(-1).narrow(0, start, piece.numel()).copy_(piece, /*non_blocking=*/true);
    start += piece.numel();
  }
}

Stash::Stash(const at::Tensor& values) : gpu_(values.device()), values_(values.detach()) {
  copying_ = run_beside(gpu_, [&] { host_.emplace(values_); });
}

void Stash::start_return() {
  if (values_.defined()) return;
  values_ = host_->empty_on(gpu_);
  copying_ = run_beside(gpu_, [&] { host_->copy_to(values_); });
}

at::Tensor Stash::take() {
  start_return();
  copying_();
  return std::exchange(values_, {});
}

}  // namespace sla2::device
