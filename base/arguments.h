#pragma once

#include <CLI/CLI.hpp>
#include <iostream>
#include <optional>
#include <sstream>

#include "base/error.h"
#include "base/wording.h"

namespace sla2 {

/// Reads a program's arguments. Gives an exit status if that was all: after help, or a usage error.
inline std::optional<int> read_arguments(CLI::App& app, int argc, char** argv) {
  try {
    app.parse(argc, argv);
    return std::nullopt;
  } catch (const CLI::ParseError& error) {
    // It quotes the arguments.
    std::ostringstream complaint;
    const int status = app.exit(error, std::cout, complaint);
    std::cerr << printable_lines(complaint.str());
    return status == 0 ? kExitDone : kExitBadInput;
  }
}

}  // namespace sla2
