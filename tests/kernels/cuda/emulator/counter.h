#pragma once

#include <unordered_map>

#include "tests/kernels/cuda/emulator/emulator.h"

namespace sla2::kernels::cuda::emulator {

/// Gathers the Counts of a launch, a thread block at a time.
class Counter {
 public:
  void read(const void* address, int bytes) { reads_.add(address, bytes); }
  void write(const void* address, int bytes) { writes_.add(address, bytes); }
  void multiply(const char* format, int operations) { counts_.operations[format] += operations; }
  void end_block(const char* kernel);

  const Counts& counts() const { return counts_; }

 private:
  /// The bytes that were touched, as a mask for each line of 64.
  struct Footprint {
    std::unordered_map<uintptr_t, uint64_t> of_block, of_launch;

    /// An access is aligned, and so lies within one line.
    void add(const void* address, int bytes);
  };

  Footprint reads_, writes_;
  Counts counts_;
};

}  // namespace sla2::kernels::cuda::emulator
