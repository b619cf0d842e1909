#pragma once

#include <CLI/CLI.hpp>
#include <cmath>
#include <cstdlib>
#include <optional>
#include <string>

#include "base/arguments.h"
#include "rpc/credentials.h"
#include "rpc/program.h"

namespace sla2 {

/// Adds --version and reads the arguments. Gives an exit status if that was all: after help, or a usage error.
inline std::optional<int> parse_arguments(CLI::App& app, int argc, char** argv) {
  app.set_version_flag("--version", app.get_name() + " " + release());
  return read_arguments(app, argc, argv);
}

inline CLI::Option* add_address(CLI::App& app, const std::string& flag, std::string& address, const std::string& help) {
  return app.add_option(flag, address, help)->type_name("HOST:PORT")->capture_default_str();
}

/// Not CLI11's envname, with which the commands that were not given overwrite the flag of the one that was.
inline void preset(std::string& value, const char* variable) {
  if (const char* text = std::getenv(variable); text != nullptr && *text != '\0') value = text;
}

inline void add_credentials(CLI::App& app, std::string& folder, const std::string& role) {
  preset(folder, "SLA2_CREDENTIALS");
  app.add_option("--credentials", folder,
                 "The folder '" + role + "' that `sla2 credentials` made; SLA2_CREDENTIALS sets the default")
      ->type_name("DIR");
}

inline void add_remote(CLI::App& app, RemoteFlags& flags, const std::string& role) {
  preset(flags.address, "SLA2_COORDINATOR");
  add_address(app, "--coordinator", flags.address, "The coordinator's address; SLA2_COORDINATOR sets the default");
  add_credentials(app, flags.credentials, role);
  std::string insecure;
  preset(insecure, "SLA2_INSECURE");
  flags.insecure = insecure == "1";
  app.add_flag("--insecure", flags.insecure,
               "Allow a coordinator beyond loopback without --credentials; so does SLA2_INSECURE=1");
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
