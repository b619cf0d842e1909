#include "worker/engine/commands/export.h"

#include <CLI/CLI.hpp>
#include <map>

#include "base/error.h"
#include "base/files.h"
#include "base/text.h"
#include "base/wording.h"
#include "job/output/output_folder.h"
#include "job/remote/hub.h"
#include "worker/engine/task/comfyui.h"

namespace sla2::engine {
namespace {

namespace fs = std::filesystem;

struct Options {
  std::string run;
  std::optional<int64_t> step;
  std::string out;
  std::optional<v1::Export::Format> comfyui;
};

void run_export(const Options& options) {
  if (options.out.empty()) throw InputError("--out is empty");
  const fs::path out = (fs::weakly_canonical(fs::absolute(options.out)) / "").parent_path();
  if (fs::exists(out) && !(fs::is_directory(out) && fs::is_empty(out)))
    throw InputError(options.out + " is there already; name a new folder");
  check_writable(out.parent_path());
  const Pipeline pipeline = open_pipeline(options.run, options.step);
  remote::download_parts(options.run, pipeline.parts.codec, pipeline.parts.text_encoder);
  const fs::path draft = out.parent_path() / (".draft-" + random_id());
  try {
    options.comfyui ? write_comfyui(pipeline, out.filename(), *options.comfyui, draft) : write_model(pipeline, draft);
    rename_durably(draft, out);
  } catch (const std::exception&) {
    fs::remove_all(draft);
    throw;
  }
  fmt::print("{}\n", printable(options.out));
}

}  // namespace

void add_export_command(CLI::App& app) {
  const auto options = std::make_shared<Options>();
  CLI::App& command = *app.add_subcommand("export", "Write a model that stands alone");
  command.add_option("run", options->run, "A job's output folder, one of its checkpoints, or a model")->required();
  command.add_option("--step", options->step, "The checkpoint to take; by default the newest")
      ->check(CLI::Range(1, INT32_MAX));
  command.add_option("--out", options->out, "The folder to write")->required();
  static const std::map<std::string, v1::Export::Format> formats{{"float32", v1::Export::FORMAT_FLOAT32},
                                                                 {"bfloat16", v1::Export::FORMAT_BFLOAT16},
                                                                 {"float16", v1::Export::FORMAT_FLOAT16},
                                                                 {"fp8", v1::Export::FORMAT_FP8}};
  command
      .add_option_function<std::string>(
          "--comfyui", [options](const std::string& format) { options->comfyui = formats.at(format); },
          "Writes ComfyUI's files and a workflow in place of a diffusers folder, with weights in this format")
      ->check(CLI::IsMember(formats));
  command.callback([options] { run_export(*options); });
}

}  // namespace sla2::engine
