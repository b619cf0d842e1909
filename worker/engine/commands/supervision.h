#pragma once

#include <functional>

#include "worker/engine/task/run_task.h"

// What the engine's two ways of running tasks have in common.
namespace sla2::engine {

/// From now on, the signal asks the task to save and stop.
void stop_on(int signal);
bool wants_stop();

/// Runs the work, and turns the way it ends into an event and an exit status. An exception that no
/// thread catches is told likewise, and ends the process.
int supervise(const Supervisor& supervisor, const std::function<void()>& work);

/// Sets this process and its device up for a task, and says in the log what it is about to run.
void begin_task(const v1::Assignment& assignment, at::Device device);

}  // namespace sla2::engine
