#pragma once

#include <string>

#include "job/output/cleaning.h"
#include "job/output/revision.h"
#include "job/plan/disk.h"
#include "job/plan/estimate.h"

// What `sla2 check` and `sla2 clean` print, which need no coordinator.
namespace sla2::cli {

struct Forecast {
  v1::Job job;
  std::vector<v1::Task> tasks;
  std::vector<TaskRevision> revision;
  Estimate estimate;
  DiskEstimate disk;
};

std::string check_text(const Forecast& forecast);
std::string check_json(const Forecast& forecast);

std::string cleaning_text(const Cleaning& cleaning, bool dry_run);
std::string cleaning_json(const Cleaning& cleaning);

}  // namespace sla2::cli
