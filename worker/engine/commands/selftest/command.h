#pragma once

namespace CLI {
class App;
}

namespace sla2::selftest {

/// Registers `selftest`, which runs when `app` parses it. It prints its report, and then throws if a check failed.
void add_selftest_command(CLI::App& app);

}  // namespace sla2::selftest
