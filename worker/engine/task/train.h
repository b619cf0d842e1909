#pragma once

#include "worker/engine/task/context.h"
#include "worker/engine/training/objectives/objective.h"
#include "worker/engine/training/trainee.h"

namespace sla2::engine {

class Previews;

/// What a stage brings to training, besides its settings.
struct Course {
  training::Purpose purpose;
  training::Recipe recipe;
  std::function<std::unique_ptr<training::Objective>(training::Trainee&)> make_objective;
  const Previews* previews = nullptr;
  /// Opens other first values than the recipe's, if the task has no checkpoint of its own.
  std::function<model::TensorSource()> start;
  /// In place of the job's noised clips.
  const training::Samples* samples = nullptr;
  /// The step after which the loss is of another kind, or 0.
  int64_t handover = 0;
};

/// Trains the recipe's model, and leaves the result in the task's last checkpoint.
void train(const Context& context, const v1::Training& settings, const data::Dataset& dataset, const Course& course);

}  // namespace sla2::engine
