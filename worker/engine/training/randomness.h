#pragma once

#include <ATen/core/Tensor.h>

#include <cstdint>
#include <vector>

// Every random choice is a function of the job's seed, its purpose and a place, such as a step and a position in the
// batch. So none needs saved state, and none depends on the number of ranks.
namespace sla2::training {

/// The values are part of what a seed means: changing one changes the course of resumed jobs.
enum class Purpose : uint64_t {
  kPretrain = 1,
  kCalibrate = 2,
  kFinetune = 3,
  kHeldOut = 4,
  kQueries = 5,
  kLora = 6,
  kFewStep = 7
};

/// A point in a tree of independent random values.
class Key {
 public:
  Key(uint64_t seed, Purpose purpose);

  /// An independent key for each index.
  Key operator[](uint64_t index) const;

  /// In (0, 1).
  double uniform() const;
  /// From 0 to count - 1.
  int64_t below(int64_t count) const;
  /// In [0, 1), and even over any run of positions, such as a batch.
  double spread(int64_t position) const;
  /// Standard normal float32 values on the CPU.
  at::Tensor normal(at::IntArrayRef shape) const;
  /// Float32 values from -bound to bound, on the CPU.
  at::Tensor uniform_tensor(at::IntArrayRef shape, double bound) const;
  /// 0 to count - 1, shuffled.
  std::vector<int64_t> permutation(int64_t count) const;

 private:
  explicit Key(uint64_t bits) : bits_(bits) {}

  uint64_t bits_;
};

/// An endless order of `count` items, shuffled anew for each pass over them.
class EpochOrder {
 public:
  EpochOrder(Key key, int64_t count) : key_(key), count_(count) {}

  /// Shuffles anew at each call, which is nothing beside a sample's work and leaves no state to guard.
  int64_t at(int64_t position) const { return key_[position / count_].permutation(count_)[position % count_]; }

 private:
  Key key_;
  int64_t count_;
};

}  // namespace sla2::training
