#pragma once

#include <map>
#include <string>
#include <vector>

#include "sla2/v1/task.pb.h"

// Who shares a task can change between runs, as variants come and go or `precision` changes. A variant that has begun
// keeps the trained results that it began with, so its folder says whose they are.
namespace sla2 {

/// The variant that each shared task belonged to when this one last ran, by the task's short name.
std::map<std::string, std::string> former_owners(const v1::Job& job, const std::string& variant);

/// tasks_of(job, variant), but with the former owner's task wherever that one has left a trained result.
std::vector<v1::Task> tasks_in_use(const v1::Job& job, const std::string& variant);

/// Stores the owners of tasks_in_use() for the variant of a task that starts, before its folder is claimed.
void remember_owners(const v1::Job& job, const v1::Task& running);

}  // namespace sla2
