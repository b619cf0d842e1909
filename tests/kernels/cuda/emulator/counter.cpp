#include "tests/kernels/cuda/emulator/counter.h"

#include <bit>

namespace sla2::kernels::cuda::emulator {

void Counter::Footprint::add(const void* address, int bytes) {
  const auto place = reinterpret_cast<uintptr_t>(address);
  of_block[place / 64] |= ((uint64_t{1} << static_cast<unsigned>(bytes)) - 1) << place % 64;
}

void Counter::end_block(const char* kernel) {
  counts_.kernel = kernel;
  for (Footprint* footprint : {&reads_, &writes_}) {
    for (const auto& [line, mask] : footprint->of_block) {
      uint64_t& earlier = footprint->of_launch[line];
      counts_.block_bytes += std::popcount(mask);
      counts_.bytes += std::popcount(mask & ~earlier);
      earlier |= mask;
    }
    footprint->of_block.clear();
  }
}

}  // namespace sla2::kernels::cuda::emulator
