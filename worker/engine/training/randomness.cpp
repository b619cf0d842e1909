#include "worker/engine/training/randomness.h"

#include <ATen/ATen.h>
#include <ATen/CPUGeneratorImpl.h>

#include <algorithm>
#include <cmath>
#include <numbers>
#include <numeric>

#include "base/digest.h"

namespace sla2::training {
namespace {

uint64_t mix(uint64_t bits, uint64_t index) {
  return seeded_hash({reinterpret_cast<const char*>(&index), sizeof index}, bits);
}

}  // namespace

Key::Key(uint64_t seed, Purpose purpose) : bits_(mix(seed, static_cast<uint64_t>(purpose))) {}

Key Key::operator[](uint64_t index) const { return Key(mix(bits_, index)); }

double Key::uniform() const { return (static_cast<double>(bits_ >> 12U) + 0.5) * 0x1p-52; }

int64_t Key::below(int64_t count) const {
  return std::min(static_cast<int64_t>(uniform() * static_cast<double>(count)), count - 1);
}

double Key::spread(int64_t position) const {
  return std::fmod(uniform() + static_cast<double>(position) * std::numbers::phi, 1.0);
}

at::Tensor Key::normal(at::IntArrayRef shape) const {
  return at::randn(shape, at::detail::createCPUGenerator(bits_), at::kFloat);
}

at::Tensor Key::uniform_tensor(at::IntArrayRef shape, double bound) const {
  return at::empty(shape, at::kFloat).uniform_(-bound, bound, at::detail::createCPUGenerator(bits_));
}

// Not std::shuffle, whose result differs between standard libraries.
std::vector<int64_t> Key::permutation(int64_t count) const {
  std::vector<int64_t> order(count);
  std::iota(order.begin(), order.end(), 0);
  for (int64_t last = count - 1; last > 0; --last) std::swap(order[last], order[mix(bits_, last) % (last + 1)]);
  return order;
}

}  // namespace sla2::training
