#pragma once

#include "job/output/artifacts.h"

// The files that a job names, as opposed to those that its tasks make for each other. All throw InputError.
namespace sla2 {

inline const std::string kBaseModel = "base model";
inline const std::string kLoras = "set of LoRAs";
inline const std::string kVae = "VAE";

/// The base model with its LoRAs, the text encoder and the VAE.
ArtifactList model_inputs(const v1::Model& model, const Artifacts& artifacts);

/// What only this task reads. One that it needs just to begin may have gone, and then has no digest.
ArtifactList own_inputs(const v1::Job& job, const v1::Task& task, const Artifacts& artifacts);

/// The checkpoint of finetune.from. Where that is an expert's, each expert takes its own of the same step.
std::filesystem::path given_checkpoint(const v1::Job& job, const v1::Task& task);

/// What calibrate.from has for a level.
struct GivenRouter {
  std::filesystem::path file;
  std::filesystem::path result;
};

GivenRouter given_router(const v1::Job& job, const v1::Task& task);

}  // namespace sla2
