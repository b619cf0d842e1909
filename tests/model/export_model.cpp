// Exports a model as a job's last stage does, for the tests that then open it with diffusers.
// Usage: sla2_export_model BASE FOLDER TEXT_ENCODER CODEC [ROUTER QUANTIZATION]

#include <iostream>

#include "model/attention/router.h"
#include "model/wan/model_folder.h"

int main(int argc, char** argv) try {
  namespace model = sla2::model;
  const std::vector<std::string> arguments(argv + 1, argv + argc);
  const std::filesystem::path folder = arguments.at(1);
  model::write_pipeline(folder, {model::open_dit(arguments.at(0))},
                        {.text_encoder = arguments.at(2), .codec = arguments.at(3)});
  model::save_dit_file(model::open_dit(arguments.at(0)), folder / "single.safetensors");
  if (arguments.size() > 4) {
    model::write_sparse_settings(
        folder, {model::read_router(arguments.at(4)), sla2::kernels::parse_quantization(arguments.at(5))});
  }
  return 0;
} catch (const std::exception& error) {
  std::cerr << error.what() << '\n';
  return 1;
}
