#pragma once

#include <CLI/CLI.hpp>
#include <cmath>
#include <cstdlib>
#include <optional>
#include <string>

#include "common/error.h"
#include "coordinator/shared/address.h"
#include "coordinator/shared/program.h"

namespace sla2 {

/// Adds --version and reads the arguments. Gives an exit status if that was all: after help, or a usage error.
inline std::optional<int> parse_arguments(CLI::App& app, int argc, char** argv) {
  app.set_version_flag("--version", app.get_name() + " " + release());
  try {
    app.parse(argc, argv);
    return std::nullopt;
  } catch (const CLI::ParseError& error) {
    return app.exit(error) == 0 ? kExitDone : kExitBadInput;
  }
}

inline CLI::Option* add_address(CLI::App& app, const std::string& flag, std::string& address, const std::string& help) {
  return app.add_option(flag, address, help)->type_name("HOST:PORT")->capture_default_str();
}

inline void add_coordinator(CLI::App& app, std::string& address) {
  // Not CLI11's envname, with which the commands that were not given overwrite the flag of the one that was.
  const char* preset = std::getenv("SLA2_COORDINATOR");
  if (preset != nullptr && *preset != '\0') address = preset;
  add_address(app, "--coordinator", address, "The coordinator's address; SLA2_COORDINATOR sets the default");
}

inline void add_metrics(CLI::App& app, std::string& address) {
  add_address(app, "--metrics", address, "Serve Prometheus metrics here; port 0 picks a free one");
}

/// A span of time from `least` seconds to a day.
inline void add_seconds(CLI::App& app, const std::string& flag, double& seconds, double least,
                        const std::string& help) {
  // CLI::Range lets NaN through.
  const auto refuse_nan = [](const std::string& text) {
    return std::isnan(std::strtod(text.c_str(), nullptr)) ? "not a number" : "";
  };
  app.add_option(flag, seconds, help)->capture_default_str()->check(refuse_nan)->check(CLI::Range(least, 86400.0));
}

}  // namespace sla2
