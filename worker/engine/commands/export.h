#pragma once

namespace CLI {
class App;
}

namespace sla2::engine {

/// Adds `export`, which runs as a callback.
void add_export_command(CLI::App& app);

}  // namespace sla2::engine
