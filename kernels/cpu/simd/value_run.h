#pragma once

#include "kernels/cpu/simd/tile.h"

namespace sla2::kernels::cpu {
namespace {

/// A long row is worked on so many values at a time. One vector's operations would wait for each other.
constexpr Index kRunWidth = kExpChains * kLanes;
using ValueRun = Channels<kRunWidth>;

}  // namespace
}  // namespace sla2::kernels::cpu
