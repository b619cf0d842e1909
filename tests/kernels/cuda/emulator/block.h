#pragma once

#include <boost/context/fiber.hpp>
#include <exception>
#include <random>

#include "tests/kernels/cuda/emulator/counter.h"
#include "tests/kernels/cuda/emulator/shared_memory.h"

namespace sla2::kernels::cuda::emulator {

/// What a KernelCode's entry really is.
using Entry = void (*)(const void* arguments);

/// The operands of a warp-wide instruction, and its results.
struct WarpRegisters {
  struct Operands {
    FragmentA a;
    FragmentB b;
    FragmentD<Word> c;
  };
  std::array<Operands, kLanes> in;
  std::array<std::array<Word, 4>, kLanes> out;
};

/// Computes the results of all lanes at once.
struct WarpInstruction {
  void (*execute)(WarpRegisters& registers, const Site& site);
  bool makes_fragments;
  /// Of a product: its factors' format, and its operations.
  const char* format = nullptr;
  int operations = 0;
};

/// A running thread block. Its threads are fibers, which give way at barriers and at warp-wide instructions.
class Block {
 public:
  /// `counter` may be null.
  Block(const KernelCode& kernel, int index, int threads, const Options& options, std::mt19937& random,
        Counter* counter);

  /// Throws Fault.
  void run(const void* arguments);

  // For the instructions, which act for the thread that is running.

  static Block& current() { return *running_block; }

  int index() const { return index_; }
  int thread_count() const { return static_cast<int>(threads_.size()); }
  int thread() const { return thread_; }
  const Options& options() const { return options_; }
  SharedMemory& shared() { return shared_; }
  Counter* counter() const { return counter_; }
  void set_name(const char* name) { name_ = name; }

  void barrier(const Site& site);
  std::array<Word, 4> together(const WarpInstruction& instruction, const WarpRegisters::Operands& operands,
                               const Site& site);
  void start_copy(const Access& to, const void* from);
  void wait_for_copies(const Site& site);

  /// Records the access for the check of banks, and gives it back.
  Access noted(const Access& access) {
    if (options_.refuse_bank_conflicts) accesses_[thread_ % kLanes].push_back(access);
    return access;
  }

 private:
  enum class State { kReady, kAtInstruction, kAtBarrier, kDone };

  struct Copy {
    Access to;
    const void* from;
  };

  struct Thread {
    boost::context::fiber fiber;
    State state = State::kReady;
    Site site;
    const WarpInstruction* instruction = nullptr;
    std::vector<Copy> copies;
  };

  void start_threads(const void* arguments);
  void run_to_barrier(int warp);
  void require_together(std::span<const Thread> threads, const char* group) const;
  void give_way(State state, const Site& site);
  bool is_broken(Use::Kind kind, const Site& site) const;

  static inline Block* running_block = nullptr;

  Entry entry_;
  int index_;
  const Options& options_;
  std::mt19937& random_;
  Counter* counter_;
  const char* name_ = "the code";
  SharedMemory shared_;
  /// One warp runs at a time, so these two serve all.
  WarpRegisters registers_{};
  std::array<std::vector<Access>, kLanes> accesses_;
  boost::context::fiber scheduler_;
  int thread_ = 0;
  std::exception_ptr thrown_;
  std::vector<Thread> threads_;
};

}  // namespace sla2::kernels::cuda::emulator
