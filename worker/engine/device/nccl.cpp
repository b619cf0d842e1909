#include "worker/engine/device/nccl.h"

#include <torch/csrc/distributed/c10d/ProcessGroupNCCL.hpp>

void sla2_make_nccl(const sla2::device::NcclRequest& request, c10::intrusive_ptr<c10d::Backend>& backend) {
  // Its kernels then get onto a busy GPU, and overlap with the backward pass.
  const auto options = c10d::ProcessGroupNCCL::Options::create(/*is_high_priority_stream=*/true);
  options->timeout = request.timeout;
  backend = c10::make_intrusive<c10d::ProcessGroupNCCL>(request.store, request.rank, request.size, options);
  backend->setBoundDeviceId(request.device);
}
