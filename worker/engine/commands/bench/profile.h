#pragma once

#include <map>
#include <string>

#include "base/stopwatch.h"
#include "model/wan/named_part.h"
#include "worker/engine/device/gpu.h"

namespace sla2::bench {

/// While it lives, sums this thread's seconds in each part of a model.
class Profile final : public model::PartObserver {
 public:
  explicit Profile(at::Device device) : device_(device) { current = this; }
  Profile(const Profile&) = delete;
  Profile& operator=(const Profile&) = delete;
  ~Profile() override { current = nullptr; }

  const std::map<std::string, double>& seconds() const { return seconds_; }

  void enter() override { lap(); }
  void leave(const char* part) override { seconds_[part] += lap(); }

 private:
  double lap() {
    device::synchronize(device_);
    return watch_.lap();
  }

  at::Device device_;
  Stopwatch watch_;
  std::map<std::string, double> seconds_;
};

}  // namespace sla2::bench
