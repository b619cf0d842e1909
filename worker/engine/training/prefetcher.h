#pragma once

#include <functional>
#include <future>

#include "worker/engine/training/flow_matching.h"

namespace sla2::training {

/// Reads and noises one clip ahead, on another thread.
class Prefetcher {
 public:
  using Source = std::function<NoisedClip(int64_t position)>;

  Prefetcher(Source source, at::Device device) : source_(std::move(source)), device_(device) {}

  /// The clip at a position, on the device. Starts on the one at `next`, and is right whatever is asked for then.
  NoisedClip take(int64_t position, int64_t next) {
    if (!ahead_.valid() || position != ahead_position_) start(position);
    const NoisedClip clip = ahead_.get();
    start(next);
    return clip.to(device_);
  }

 private:
  void start(int64_t position) {
    ahead_position_ = position;
    ahead_ = std::async(std::launch::async, [source = source_, device = device_, position] {
      // Otherwise pinning would claim memory on the machine's first GPU, which is another rank's.
      const c10::OptionalDeviceGuard guard(device);
      return device.is_cuda() ? source(position).pinned() : source(position);
    });
  }

  Source source_;
  at::Device device_;
  int64_t ahead_position_ = 0;
  std::future<NoisedClip> ahead_;
};

}  // namespace sla2::training
