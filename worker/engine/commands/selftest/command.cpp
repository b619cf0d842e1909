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
      "Checks and times the operator and the collectives on each GPU, or on the processor if there is none");
  command->add_flag("!--no-benchmark", options->benchmark, "Leaves out the attention benchmark");
  command->add_option("--collective-seconds", options->collective_seconds, "How long the collectives may take")
      ->check(CLI::Range(0.0, 86'400.0))
      ->capture_default_str();
  command->add_flag("--json", options->json, "Prints one JSON object");
  command->callback([options] {
    const Report report = run_selftest(*options);
    std::cout << report.text << std::flush;
    if (report.failures > 0) throw std::runtime_error(std::to_string(report.failures) + " of the checks failed");
  });
}

}  // namespace sla2::selftest
