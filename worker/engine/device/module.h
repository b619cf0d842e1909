#pragma once

#include <torch/csrc/distributed/c10d/Backend.hpp>
#include <torch/csrc/distributed/c10d/Store.hpp>

#include <chrono>
#include <string>

namespace sla2::device {

struct NcclRequest {
  c10::intrusive_ptr<c10d::Store> store;
  int rank;
  int size;
  at::Device device;
  std::chrono::milliseconds timeout;
};

/// All that the engine needs of CUDA beyond ATen. It is in libsla2_gpu.so, which links LibTorch's CUDA half: loading
/// that takes seconds. The tests' strict stand-in takes the place of both.
class Module {
 public:
  virtual ~Module() = default;

  /// Throws if there may be GPUs, but CUDA cannot start.
  virtual int count_gpus() const = 0;
  /// The same in every process that sees this GPU, under whichever index.
  virtual std::string identity(int index) const = 0;
  virtual c10::intrusive_ptr<c10d::Backend> make_nccl(const NcclRequest& request) const = 0;
  virtual void begin_span(const std::string& name) const = 0;
  virtual void end_span() const = 0;
};

/// Loads it if need be. Throws if this build has none.
const Module& gpu_module();

}  // namespace sla2::device

/// The library's one entry.
extern "C" const sla2::device::Module* sla2_gpu_module();
