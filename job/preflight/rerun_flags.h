#pragma once

#include <CLI/CLI.hpp>

#include "sla2/v1/task.pb.h"

namespace sla2 {

/// For every command that runs a job file. `rerun` must outlive the parsing.
inline void add_rerun_flags(CLI::App& command, v1::Rerun& rerun) {
  command.add_flag_callback(
      "--discard", [&rerun] { rerun.set_discard(true); }, "Allow a changed job to replace what has been trained");
  command
      .add_option_function<int>(
          "--from-step", [&rerun](int step) { rerun.set_from_step(step); }, "Go back to the checkpoint of this step")
      ->type_name("N")
      ->check(CLI::Range(0, INT32_MAX));
}

}  // namespace sla2
