#include "kernels/cpu/team.h"

#include <algorithm>
#include <atomic>

#ifdef __x86_64__
#include <pmmintrin.h>
#endif

namespace sla2::kernels::cpu {
namespace {

/// Sharp softmaxes are full of denormal weights, and each one costs an x86 processor a hundred cycles or more.
class FlushDenormals {
#ifdef __x86_64__
 public:
  FlushDenormals() { _mm_setcsr(saved_ | unsigned{_MM_FLUSH_ZERO_ON} | unsigned{_MM_DENORMALS_ZERO_ON}); }
  ~FlushDenormals() { _mm_setcsr(saved_); }

 private:
  unsigned saved_ = _mm_getcsr();
#endif
};

}  // namespace

Team::Team(Index size, Workspace& workspace, ThreadSetup setup) : size_(size), workspace_(workspace), setup_(setup) {}

Workspace::Scope Team::scope() { return Workspace::Scope(workspace_); }

void Team::run(Index items, bool in_runs, const void* work, void (*caller)(const void*, Index, Index)) const {
  std::atomic<Index> next = 0;
  const auto take_items = [&](Index thread) {
    [[maybe_unused]] const FlushDenormals flush;
    setup_.enter();
    while (next < items) {
      // Runs get shorter towards the end, so that the threads finish together.
      const Index length = in_runs ? std::max<Index>(1, (items - next) / (4 * size_)) : 1;
      const Index first = next.fetch_add(length);
      for (Index item = first; item < std::min(first + length, items); ++item) caller(work, item, thread);
    }
    setup_.leave();
  };
  if (size_ == 1 || items == 1) {
    take_items(0);
    return;
  }
  std::atomic<Index> joined = 0;
#pragma omp parallel num_threads(size_)
  take_items(joined++);
}

}  // namespace sla2::kernels::cpu
