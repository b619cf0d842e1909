#pragma once

#include "worker/engine/device/module.h"

namespace sla2::strict {

/// Holds NCCL's rules, and moves the numbers with Gloo on loopback. It counts the bytes that rings would send, among
/// machines of SLA2_STRICT_MACHINE_GPUS GPUs, or of 8.
c10::intrusive_ptr<c10d::Backend> make_checking_nccl(const device::NcclRequest& request);

}  // namespace sla2::strict
