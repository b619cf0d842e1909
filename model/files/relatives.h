#pragma once

#include <string>
#include <string_view>
#include <vector>

#include "model/files/json_file.h"
#include "model/files/stored_model.h"
#include "model/files/weight_index.h"

// The models that others have made from Wan. Those with layers of their own are refused by name. Those with the very
// tensors of a Wan model are loaded, and only their names can tell.
namespace sla2::model {

/// Throws the InputError that says what `place` is, and which models to take instead.
[[noreturn]] void refuse_model(const std::string& place, std::string_view what);

/// Each throws that for a transformer that is no plain Wan, and for an adapter to one.
void refuse_relatives(const WeightIndex& weights);
void refuse_relatives(const JsonFile& config);

/// What a user should know of a model that loads, but by its name is not quite what it is taken for.
std::vector<std::string> doubts_about(const StoredModel& model);

}  // namespace sla2::model
