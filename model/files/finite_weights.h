#pragma once

#include <string>

#include "model/files/weight_index.h"

namespace sla2::model {

/// A check reads so much of a part's values, and the loader all of them.
inline constexpr int64_t kCheckedMib = 32;

/// Throws InputError if it meets NaN or infinity. The bytes are shared evenly among the tensors, so it reads small ones
/// whole, and the start of the others. `place` names their file.
void check_finite(const std::string& place, const IndexedTensors& tensors);

/// The same for these parameters and their scales.
void check_finite(const WeightIndex& weights, const NamedShapes& parameters);

}  // namespace sla2::model
