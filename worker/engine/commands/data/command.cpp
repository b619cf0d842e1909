#include "worker/engine/commands/data/command.h"

#include <spdlog/spdlog.h>

#include <CLI/CLI.hpp>
#include <iostream>
#include <memory>

#include "base/error.h"
#include "job/output/staged_copies.h"
#include "job/preflight/load_job.h"
#include "job/remote/staging.h"
#include "worker/engine/commands/data/overview.h"

namespace sla2::data {
namespace {

struct Arguments {
  std::string job_file;
  std::vector<std::string> overrides;
  std::string preview;
  bool json = false;
};

void run(const Arguments& arguments) {
  const v1::Job job = load_job_for_clips(arguments.job_file, arguments.overrides);
  if (!job.has_data()) throw InputError(arguments.job_file + " has no data section");
  remote::bring_clips(job);
  const Overview overview = look_over(StagedCopies(job.output()).in_place_of_addresses(job), arguments.preview);
  std::cout << (arguments.json ? to_json(overview) : to_table(overview)) << std::flush;
  for (const std::string& note : overview.list.notes) spdlog::warn("{}", note);
  const std::string refusal = overview.list.refusal();
  if (overview.used() == 0) throw InputError(refusal);
  if (!refusal.empty()) spdlog::warn("the job would be refused: {}", refusal);
}

}  // namespace

void add_data_command(CLI::App& app) {
  const auto arguments = std::make_shared<Arguments>();
  CLI::App* command = app.add_subcommand("data", "Lists the clips that a job will use, and why it skips the others");
  command->add_option("job", arguments->job_file, "The job file")->required();
  command->add_option("--set", arguments->overrides, "Changes a key of the job file")
      ->type_name("KEY=VALUE")
      ->allow_extra_args(false);
  command->add_option("--preview", arguments->preview, "Writes there each clip's first frame, as the model gets it")
      ->type_name("DIR");
  command->add_flag("--json", arguments->json, "Prints one JSON object");
  command->callback([arguments] { run(*arguments); });
}

}  // namespace sla2::data
