#pragma once

#include <functional>
#include <map>
#include <optional>
#include <set>
#include <stdexcept>
#include <string>
#include <vector>

#include "kernels/cuda/device/instructions.h"

// Runs the CUDA kernels' own source on the host, as unkindly as a GPU may:
//   - each warp runs alone from one barrier to the next, in an order that changes every time;
//   - shared memory starts as NaN, and an asynchronous copy leaves NaN until it is waited for;
//   - an access that a barrier or a wait does not order, or that is misaligned or out of bounds, is a Fault.

namespace sla2::kernels::cuda::emulator {

/// What a kernel did that a GPU would refuse, or leaves undefined.
class Fault : public std::runtime_error {
 public:
  using std::runtime_error::runtime_error;
};

/// An instruction at one place in the source, as used by one kernel.
struct Use {
  enum class Kind {
    kBarrier,    ///< when broken, it is left out
    kWait,       ///< likewise
    kFragments,  ///< load_matrices or mma: when broken, two lanes swap their rows, or their fragments of A
  };

  Kind kind;
  std::string kernel;
  std::string site;

  auto operator<=>(const Use&) const = default;
};

/// The work of one launch.
struct Counts {
  std::string kernel;
  /// The distinct bytes of global memory that it read, and those that it wrote.
  int64_t bytes = 0;
  /// The same for each thread block on its own, summed: what the L2 cache has to serve.
  int64_t block_bytes = 0;
  /// On the tensor cores, by the factors' format. A multiplication and an addition are two.
  std::map<std::string, int64_t> operations;
};

struct Options {
  bool has_fp8 = true;
  /// Without this, a race shows only in the results.
  bool detect_races = true;
  bool refuse_bank_conflicts = false;
  std::optional<Use> broken;
  /// If set, each Use that runs is added.
  std::set<Use>* seen = nullptr;
  /// If set, each launch adds its Counts.
  std::vector<Counts>* counts = nullptr;
};

/// The kernels of kernels/cuda/device, compiled for the host.
const Kernels& kernels();

/// Runs a launch of one of kernels() to its end.
void launch(const KernelCode& kernel, int blocks, int threads, const void* arguments, const Options& options);

/// Runs one thread block of any device code.
void run_block(int threads, int shared_bytes, const std::function<void()>& code, const Options& options = {});

}  // namespace sla2::kernels::cuda::emulator
