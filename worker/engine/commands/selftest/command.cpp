#include "worker/engine/commands/selftest/command.h"

#include <CLI/CLI.hpp>
#include <iostream>
#include <memory>

#include "worker/engine/commands/selftest/selftest.h"

namespace sla2::selftest {

void add_selftest_command(CLI::App& app) {
  const auto options = std::make_shared<Options>();
  CLI::App* command = app.add_subcommand(
      "selftest",
      "Checks the operator, the collectives and sharded training on the GPUs, or on the processor if there is none");
  command->add_flag("!--no-benchmark", options->benchmark, "Leaves out the attention benchmark");
  command
      ->add_option("--collective-seconds", options->collective_seconds, "How long each check on several ranks may take")
      ->check(CLI::Range(0.0, 86'400.0))
      ->capture_default_str();
  command->add_flag("--json", options->json, "Prints one JSON object");
  command->add_flag("--small", options->small, "Uses tiny sizes, which show no race and no speed");
  // Left out of the help.
  const auto rank = std::make_shared<Rank>();
  const CLI::Option* is_rank = command->add_option("--rank", rank->rank)->group("");
  command->add_option("--ranks", rank->size)->group("");
  command->add_flag("--on-gpu", rank->on_gpu)->group("");
  command->callback([options, rank, is_rank] {
    if (!is_rank->empty()) run_rank(*options, *rank);
    const Report report = run_selftest(*options);
    std::cout << report.text << std::flush;
    if (report.failures > 0) throw std::runtime_error(std::to_string(report.failures) + " of the checks failed");
  });
}

}  // namespace sla2::selftest
