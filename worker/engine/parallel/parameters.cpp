#include "worker/engine/parallel/parameters.h"

#include <ATen/ATen.h>

#include <algorithm>
#include <ranges>
#include <tuple>

namespace sla2::parallel {

Parameters::Parameters(const std::vector<Parameter>& parameters, const Placement& placement)
    : sharding_(placement.mesh.shards.size() > 1 ? placement.sharding : Sharding::kNone) {
  std::map<std::tuple<int64_t, at::ScalarType, bool, bool>, std::vector<Parameter>> alike;
  for (const Parameter& parameter : parameters) {
    alike[{parameter.part, parameter.type, parameter.trained, parameter.packed}].push_back(parameter);
  }
  for (const auto& [kind, members] : alike) {
    parts_.resize(members[0].part + 1);
    parts_.back().emplace_back(members, placement);
  }
}

std::map<std::string, at::Tensor> Parameters::tensors() const {
  std::map<std::string, at::Tensor> tensors;
  for (const Bucket& bucket : std::views::join(parts_)) {
    for (size_t index = 0; index < bucket.tensors().size(); ++index) {
      tensors[bucket.parameters()[index].name] = bucket.tensors()[index];
    }
  }
  return tensors;
}

std::vector<Piece> Parameters::pieces() const {
  std::vector<Piece> pieces;
  for (const Bucket& bucket : std::views::join(parts_)) std::ranges::move(bucket.pieces(), std::back_inserter(pieces));
  return pieces;
}

void Parameters::forward(const std::function<void(int64_t)>& compute) {
  for (int64_t part = 0; part < std::ssize(parts_); ++part) {
    begin_turn(part, part + 1);
    compute(part);
    for_part(part, &Bucket::release);
  }
}

void Parameters::backward(bool last, const std::function<void(int64_t)>& compute) {
  // With full sharding no rank has room to keep its own sum between passes.
  const bool reduces = last || sharding_ == Sharding::kFull;
  for (int64_t part = std::ssize(parts_) - 1; part >= 0; --part) {
    begin_turn(part, part - 1);
    compute(part);
    for_part(part, &Bucket::release);
    // A sharded reduction holds a whole part's gradient, so only one is under way.
    for_part(part + 1, &Bucket::finish_scatter);
    for_part(part, &Bucket::collect_gradients);
    if (reduces) for_part(part, [&](Bucket& bucket) { bucket.start_reduce(last); });
  }
  if (!last) for_part(0, &Bucket::finish_scatter);
}

void Parameters::begin_turn(int64_t part, int64_t next) {
  for_part(part, &Bucket::start_gather);
  for_part(next, &Bucket::start_gather);
  for_part(part, &Bucket::finish_gather);
}

void Parameters::for_part(int64_t part, const Action& action) {
  if (part < 0 || part >= std::ssize(parts_)) return;
  for (Bucket& bucket : parts_[part]) action(bucket);
}

void Parameters::for_all(const Action& action) {
  for (int64_t part = 0; part < std::ssize(parts_); ++part) for_part(part, action);
}

}  // namespace sla2::parallel
