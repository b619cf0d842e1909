#include "tests/kernels/cuda/emulator/block.h"

#include <algorithm>
#include <memory>
#include <mutex>
#include <numeric>

namespace sla2::kernels::cuda::emulator {
namespace {

constexpr int kMostThreads = 1024;

/// The lanes that a broken instruction swaps. They differ in both row and column.
constexpr std::pair<int, int> kSwappedLanes = {0, 5};

/// Gives each thread the same stack every time.
struct OwnStack {
  // No power of two, which would put the tops of all stacks into one set of the cache.
  static constexpr size_t kBytes = size_t{97} * 1024 + 192;

  int thread;

  boost::context::stack_context allocate() const {
    static const auto stacks = std::make_unique_for_overwrite<char[]>(kMostThreads * kBytes);
    boost::context::stack_context stack;
    stack.size = kBytes;
    stack.sp = stacks.get() + (thread + 1) * kBytes;
    return stack;
  }
  void deallocate(boost::context::stack_context& /*stack*/) const noexcept {}
};

}  // namespace

Block::Block(const KernelCode& kernel, int index, int threads, const Options& options, std::mt19937& random,
             Counter* counter)
    : entry_(reinterpret_cast<Entry>(kernel.entry)),
      index_(index),
      options_(options),
      random_(random),
      counter_(counter),
      shared_(kernel.shared_bytes, options.detect_races),
      threads_(threads) {}

void Block::start_threads(const void* arguments) {
  for (int i = 0; i < thread_count(); ++i) {
    threads_[i].fiber = {std::allocator_arg, OwnStack{i}, [this, arguments](boost::context::fiber&& scheduler) {
                           scheduler_ = std::move(scheduler);
                           try {
                             entry_(arguments);
                             if (options_.detect_races && !threads_[thread_].copies.empty())
                               throw Fault("a thread ends before its copies do");
                           } catch (const Fault&) {
                             thrown_ = std::current_exception();
                           }
                           threads_[thread_].state = State::kDone;
                           return std::move(scheduler_);
                         }};
  }
}

void Block::run(const void* arguments) {
  running_block = this;
  start_threads(arguments);
  std::vector<int> warps(threads_.size() / kLanes);
  std::iota(warps.begin(), warps.end(), 0);
  try {
    while (threads_.front().state != State::kDone) {
      for (Thread& thread : threads_) thread.state = State::kReady;
      std::ranges::shuffle(warps, random_);
      for (const int warp : warps) run_to_barrier(warp);
      require_together(threads_, "thread block");
      shared_.pass_barrier();
    }
  } catch (const Fault& fault) {
    throw Fault(std::string(name_) + ": " + fault.what());
  }
  if (counter_ != nullptr) counter_->end_block(name_);
}

void Block::run_to_barrier(int warp) {
  const int first = warp * kLanes;
  const std::span<Thread> lanes = std::span(threads_).subspan(first, kLanes);
  const Word order = random_() % kLanes;
  while (true) {
    for (Word turn = 0; turn < kLanes; ++turn) {
      thread_ = first + static_cast<int>(turn ^ order);
      Thread& thread = threads_[thread_];
      thread.fiber = std::move(thread.fiber).resume();
      if (thrown_) std::rethrow_exception(thrown_);
    }
    if (options_.refuse_bank_conflicts) {
      check_banks(accesses_);
      accesses_ = {};
    }
    require_together(lanes, "warp");
    const Thread& leader = lanes.front();
    if (leader.state != State::kAtInstruction) return;
    if (leader.instruction->makes_fragments && is_broken(Use::Kind::kFragments, leader.site)) {
      std::swap(registers_.in[kSwappedLanes.first].a, registers_.in[kSwappedLanes.second].a);
    }
    leader.instruction->execute(registers_, leader.site);
    if (counter_ != nullptr && leader.instruction->format != nullptr) {
      counter_->multiply(leader.instruction->format, leader.instruction->operations);
    }
  }
}

void Block::require_together(std::span<const Thread> threads, const char* group) const {
  const Thread& first = threads.front();
  for (const Thread& other : threads) {
    if (other.state == first.state && (first.state == State::kDone || other.site.line() == first.site.line())) continue;
    const Site& site = (first.state == State::kDone ? other : first).site;
    throw Fault(describe(site) + " is not reached by the whole " + group);
  }
}

void Block::give_way(State state, const Site& site) {
  threads_[thread_].state = state;
  threads_[thread_].site = site;
  scheduler_ = std::move(scheduler_).resume();
}

bool Block::is_broken(Use::Kind kind, const Site& site) const {
  if (options_.seen != nullptr) options_.seen->insert({kind, name_, describe(site)});
  const std::optional<Use>& broken = options_.broken;
  return broken && broken->kind == kind && broken->kernel == name_ && broken->site == describe(site);
}

void Block::barrier(const Site& site) {
  if (!is_broken(Use::Kind::kBarrier, site)) give_way(State::kAtBarrier, site);
}

std::array<Word, 4> Block::together(const WarpInstruction& instruction, const WarpRegisters::Operands& operands,
                                    const Site& site) {
  const int lane = thread_ % kLanes;
  registers_.in[lane] = operands;
  threads_[thread_].instruction = &instruction;
  give_way(State::kAtInstruction, site);
  return registers_.out[lane];
}

void Block::start_copy(const Access& to, const void* from) {
  shared_.start_copy(noted(to), thread_);
  threads_[thread_].copies.push_back({to, from});
}

void Block::wait_for_copies(const Site& site) {
  if (is_broken(Use::Kind::kWait, site)) return;
  std::vector<Copy>& copies = threads_[thread_].copies;
  for (const Copy& copy : copies) shared_.finish_copy(copy.to, thread_, copy.from);
  copies.clear();
}

void launch(const KernelCode& kernel, int blocks, int threads, const void* arguments, const Options& options) {
  if (blocks < 1 || threads < 1 || threads % kLanes != 0 || threads > std::min(kernel.threads, kMostThreads)) {
    throw Fault("a launch of " + std::to_string(blocks) + " blocks of " + std::to_string(threads) + " threads");
  }
  // The stacks are shared.
  static std::mutex mutex;
  const std::scoped_lock lock(mutex);
  // NOLINTNEXTLINE(bugprone-random-generator-seed): a failure should happen again in the next run.
  static std::mt19937 random;
  std::vector<int> order(blocks);
  std::iota(order.begin(), order.end(), 0);
  std::ranges::shuffle(order, random);
  Counter counter;
  const bool counting = options.counts != nullptr;
  for (const int index : order)
    Block(kernel, index, threads, options, random, counting ? &counter : nullptr).run(arguments);
  if (counting) options.counts->push_back(counter.counts());
}

void run_block(int threads, int shared_bytes, const std::function<void()>& code, const Options& options) {
  const Entry entry = [](const void* function) { (*static_cast<const std::function<void()>*>(function))(); };
  launch({reinterpret_cast<void (*)()>(entry), threads, shared_bytes}, 1, threads, &code, options);
}

}  // namespace sla2::kernels::cuda::emulator
