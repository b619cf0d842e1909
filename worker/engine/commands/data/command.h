#pragma once

namespace CLI {
class App;
}

namespace sla2::data {

/// Registers `data`, which runs when `app` parses it.
void add_data_command(CLI::App& app);

}  // namespace sla2::data
