// Runs a job's tasks in order on the stand-in GPU, and prints how many operations each ran there.
// Usage: sla2_stand_in_engine JOB.yaml [KEY=VALUE...]

#include <iostream>

#include "job/preflight/load_job.h"
#include "tests/worker/engine/device/stand_in_gpu.h"
#include "worker/engine/stages/stages.h"
#include "worker/engine/task/run_task.h"

int main(int argc, char** argv) try {
  const c10::Device device = sla2::testing::stand_in_gpu();
  sla2::v1::Assignment assignment;
  *assignment.mutable_job() = sla2::load_checked_job(argv[1], {argv + 2, argv + argc});
  assignment.set_job_id("standin");
  assignment.set_attempt(1);
  for (const sla2::v1::Task& task : sla2::plan_tasks(assignment.job())) {
    *assignment.mutable_task() = task;
    assignment.mutable_task()->set_ranks(1);
    const int64_t before = sla2::testing::stand_in_operations();
    sla2::engine::run_task(sla2::engine::kStages, assignment, {}, device);
    std::cout << task.name() << ' ' << sla2::testing::stand_in_operations() - before << '\n';
  }
  return 0;
} catch (const std::exception& error) {
  std::cerr << error.what() << '\n';
  return 1;
}
