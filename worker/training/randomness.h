#pragma once

#include <ATen/core/Tensor.h>

#include <cstdint>
#include <vector>

// Every random choice is a function of the job's seed, its purpose and a place, such as a step and a position in the
// batch. So none needs saved state, and none depends on the number of ranks.
namespace sla2::training {

/// The values are part of what a seed means: changing one changes the course of resumed jobs.
enum class Purpose : uint64_t { kPretrain = 1, kCalibrate = 2, kFinetune = 3, kHeldOut = 4, kQueries = 5 };

/// A point in a tree of independent random values.
class Key {
 public:
  Key(uint64_t seed, Purpose purpose);

  /// An independent key for each index.
  Key operator[](uint64_t index) const;

  /// In (0, 1).
  double uniform() const;
  /// Standard normal float32 values on the CPU.
  at::Tensor normal(at::IntArrayRef shape) const;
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

  int64_t at(int64_t position);

 private:
  Key key_;
  int64_t count_;
  int64_t epoch_ = -1;
  std::vector<int64_t> order_;
};

}  // namespace sla2::training
