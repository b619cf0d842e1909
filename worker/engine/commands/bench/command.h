#pragma once

namespace CLI {
class App;
}

namespace sla2::bench {

/// Registers `bench` and its subcommands, which run when `app` parses them.
void add_bench_command(CLI::App& app);

}  // namespace sla2::bench
