#pragma once

#include <ATen/ATen.h>

#include <functional>
#include <optional>
#include <vector>

// Moving tensors between a GPU and its host while the GPU computes.
namespace sla2::device {

/// Gives `work` to a second stream, which starts it once the current one has done all that it has been given. The
/// result makes the current stream wait for that work, whose tensors must be kept and left alone until then.
[[nodiscard]] std::function<void()> run_beside(c10::Device gpu, const std::function<void()>& work);

/// A contiguous tensor's values in page-locked memory. Copies to and from a GPU go to its current stream.
class HostCopy {
 public:
  explicit HostCopy(const at::Tensor& values);

  at::Tensor empty_on(c10::Device gpu) const { return at::empty(sizes_, pieces_.front().options().device(gpu)); }
  void copy_to(const at::Tensor& values) const;

 private:
  std::vector<int64_t> sizes_;
  std::vector<at::Tensor> pieces_;
};

/// A GPU's tensor that waits on the host until it is needed again.
class Stash {
 public:
  /// Starts the copy.
  explicit Stash(const at::Tensor& values);

  /// Gives up the GPU's memory, once the copy has ended.
  void leave() { static_cast<void>(take()); }
  void start_return();
  at::Tensor take();

 private:
  c10::Device gpu_;
  at::Tensor values_;
  std::optional<HostCopy> host_;
  std::function<void()> copying_;
};

}  // namespace sla2::device
