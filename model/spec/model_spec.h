#pragma once

#include <string>
#include <vector>

namespace sla2::model {

/// The part that a model with one transformer has. Tasks and files do not carry its name.
inline constexpr const char* kOnlyPart = "transformer";

/// A transformer, and the noise levels at which a model uses it.
struct ModelPart {
  std::string name;
  double least_sigma = 0;
  double most_sigma = 1;
};

/// What a job's plan has to know of a kind of model.
struct ModelSpec {
  std::vector<ModelPart> parts;
};

inline const ModelSpec kWan21{{{kOnlyPart}}};

}  // namespace sla2::model
