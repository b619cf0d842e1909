#pragma once

namespace CLI {
class App;
}

namespace sla2::sample {

/// Registers `sample`, which runs when `app` parses it.
void add_sample_command(CLI::App& app);

}  // namespace sla2::sample
