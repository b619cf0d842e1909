#pragma once

#include <torch/csrc/distributed/c10d/Backend.hpp>
#include <torch/csrc/distributed/c10d/Store.hpp>

#include <chrono>

namespace sla2::device {

struct NcclRequest {
  c10::intrusive_ptr<c10d::Store> store;
  int rank;
  int size;
  at::Device device;
  std::chrono::milliseconds timeout;
};

}  // namespace sla2::device

/// The one entry of libsla2_gpu.so.
extern "C" void sla2_make_nccl(const sla2::device::NcclRequest& request, c10::intrusive_ptr<c10d::Backend>& backend);
