#include <ATen/Context.h>
#include <malloc.h>
#include <spdlog/spdlog.h>

#include <CLI/CLI.hpp>
#include <cstdio>
#include <cstdlib>
#include <iostream>

#include "base/arguments.h"
#include "base/error.h"
#include "base/log.h"
#include "job/preflight/rerun_flags.h"
#include "worker/engine/commands/bench/command.h"
#include "worker/engine/commands/data/command.h"
#include "worker/engine/commands/export.h"
#include "worker/engine/commands/run.h"
#include "worker/engine/commands/sample/command.h"
#include "worker/engine/commands/selftest/command.h"
#include "worker/engine/device/tensor_memory.h"

namespace {

void tune_process() {
  sla2::device::reuse_tensor_memory();
  // The same for what is no tensor, such as the kernels' scratch memory.
  mallopt(M_MMAP_THRESHOLD, 1U << 28U);
  mallopt(M_TRIM_THRESHOLD, 1U << 30U);
  // Sharp softmaxes are full of denormal numbers, on which processors are many times slower. Threads inherit this.
  at::globalContext().setFlushDenormal(true);
}

int run(int argc, char** argv) {
  CLI::App app(
      "Runs the work of sla2 that needs LibTorch. Given a job file, it runs the whole job, alone or under MPI.",
      "sla2-engine");
  app.set_version_flag("--version", "sla2-engine " SLA2_VERSION);
  std::string job_file;
  std::vector<std::string> overrides;
  app.add_option("job", job_file, "The job file");
  app.add_option("--set", overrides, "Changes a key of the job file")->type_name("KEY=VALUE")->allow_extra_args(false);
  sla2::v1::Rerun rerun;
  sla2::add_rerun_flags(app, rerun);
  bool requires_progress = false;
  app.add_flag("--require-progress", requires_progress, "Fail if stopped before any new work has been kept");

  std::string assignment_file;
  CLI::App* rank = app.add_subcommand("rank", "Runs one rank of a task, for sla2-worker");
  rank->add_option("--assignment", assignment_file, "A serialised sla2.v1.Assignment")->required();
  sla2::bench::add_bench_command(app);
  sla2::data::add_data_command(app);
  sla2::engine::add_export_command(app);
  sla2::sample::add_sample_command(app);
  sla2::selftest::add_selftest_command(app);

  if (const auto status = sla2::read_arguments(app, argc, argv)) return *status;
  if (rank->parsed()) return sla2::engine::run_rank(assignment_file);
  // The other commands have run as callbacks.
  if (!app.get_subcommands().empty()) return sla2::kExitDone;
  if (job_file.empty()) throw sla2::InputError("give a job file or a command; see --help");
  return sla2::engine::run_job(job_file, overrides, rerun, requires_progress);
}

int run_and_report(int argc, char** argv) {
  try {
    sla2::start_log();
    tune_process();
    return run(argc, argv);
  } catch (const sla2::InputError& error) {
    spdlog::error("{}", error.what());
    return sla2::kExitBadInput;
  } catch (const std::exception& error) {
    spdlog::error("{}", error.what());
    return sla2::kExitFailed;
  }
}

}  // namespace

int main(int argc, char** argv) {
  const int status = run_and_report(argc, argv);
  // Without destructors, which would wait for collectives that a lost peer never joins.
  std::cout.flush();
  std::fflush(nullptr);
  std::_Exit(status);
}
