#pragma once

#include <map>
#include <string>
#include <string_view>
#include <vector>

#include "rpc/credentials.h"

namespace sla2::cli {

/// The scripts that `sla2 completion` prints call this command, with the words up to the cursor.
inline constexpr std::string_view kCompleteCommand = "__complete";

/// A flag, with its dashes, or else a positional argument.
struct Parameter {
  std::string name;
  bool takes_value = false;
};

/// By command. The empty name stands for sla2 itself.
using Syntax = std::map<std::string, std::vector<Parameter>>;

std::vector<std::string> shell_names();

/// Prints what the last word may become, one to a line. With nothing printed, the shell offers file names.
int complete(const Syntax& syntax, const std::vector<std::string>& words, RemoteFlags coordinator);

}  // namespace sla2::cli
