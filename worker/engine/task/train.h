#pragma once

#include "worker/engine/task/context.h"
#include "worker/engine/training/objectives/objective.h"
#include "worker/engine/training/trainee.h"

namespace sla2::engine {

training::Parallelism parallelism_of(const Context& context);

/// Trains the recipe's model on the job's clips, and leaves the result in the task's last checkpoint.
void train(const Context& context, const v1::Training& settings, const data::Dataset& dataset,
           training::Purpose purpose, const training::Recipe& recipe,
           const std::function<std::unique_ptr<training::Objective>(training::Trainee&)>& make_objective);

}  // namespace sla2::engine
