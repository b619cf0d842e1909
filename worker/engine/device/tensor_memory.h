#pragma once

namespace sla2::device {

/// Replaces LibTorch's allocator for the processor with one that keeps large blocks for reuse, but never more than
/// would raise the process's peak. A block of another size takes over their pages.
///
/// glibc either returns each large block to the system, and a step spends half its time on page faults, or keeps them
/// in a heap whose gaps took two thirds as much again as the tensors.
void reuse_tensor_memory();

}  // namespace sla2::device
