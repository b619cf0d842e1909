#include "worker/engine/commands/sample/command.h"

#include <CLI/CLI.hpp>
#include <memory>

#include "base/text.h"
#include "model/files/stored_parts.h"
#include "worker/engine/commands/sample/run.h"

namespace sla2::sample {

void add_sample_command(CLI::App& app) {
  const auto options = std::make_shared<Options>();
  CLI::App& command = *app.add_subcommand("sample", "Make videos from prompts");
  command
      .add_option("--model", options->model,
                  "A model by its path or its name on the Hugging Face Hub, a job's output folder, or a checkpoint")
      ->required();
  CLI::Option* const prompt = command.add_option("--prompt", options->prompt, "What the video shows");
  CLI::Option* const prompts =
      command.add_option("--prompts", options->prompts, "A text file with a prompt on each line")->excludes(prompt);
  command.add_option("--image", options->image, "The picture that the video starts from, for a model that takes one")
      ->excludes(prompts);
  command.add_option("--out", options->out,
                     "The MP4 file to write; with --prompts, a folder for 1.mp4, 2.mp4 and so on");
  command.add_option("--negative-prompt", options->negative_prompt, "What guidance steers away from");
  command.add_option("--size", options->size, "WIDTHxHEIGHT; by default the model's own, in the shape of any picture");
  command.add_option("--frames", options->frames, "4n + 1; by default the model's own")->check(CLI::Range(1, 4093));
  command.add_option("--fps", options->fps, "Frames per second; by default the model's own")->check(CLI::Range(1, 240));
  command.add_option("--steps", options->steps, "Denoising steps; by default the model's own");
  command.add_option("--guidance", options->guidance, "By default the model's own; 1 turns it off");
  command.add_option("--low-noise-guidance", options->low_noise_guidance,
                     "The second expert's; by default the model's own, or else that of --guidance");
  CLI::Option* const shift = command.add_option("--shift", options->shift,
                                                "The schedule's shift toward high noise; by default the model's own");
  command.add_option("--sampler", options->sampler, "By default the model's own, or else unipc")
      ->check(CLI::IsMember({"unipc", "euler"}));
  command.add_option("--sigmas", options->sigmas, "The noise levels at which Euler's steps start, such as 1,0.9,0.6")
      ->delimiter(',')
      ->excludes(shift);
  command.add_option("--lora", options->loras, "A LoRA to add, as FILE or FILE:STRENGTH; may be repeated")
      ->allow_extra_args(false);
  CLI::Option* const seed =
      command.add_option("--seed", options->seed, "Of the noise, and one more for each further prompt; by default 0")
          ->check(CLI::Range(0L, 0xFFFFFFFFL));
  command.add_option("--noise", options->noise, "A safetensors file whose `latents` are the noise to start from")
      ->excludes(seed)
      ->excludes(prompts);
  command.add_option("--latents-out", options->latents_out, "A safetensors file to write the final `latents` to")
      ->excludes(prompts);
  command.add_option("--attention", options->attention, "By default what the model was tuned with")
      ->check(CLI::IsMember({"sla2", "full"}));
  command.add_option("--quantization", options->quantization, "By default the one that the model was trained with")
      ->check(CLI::IsMember({"none", "int8", "fp8"}));
  command
      .add_option("--linear", options->linear,
                  "The blocks' linear layers; auto takes int8 if the model was trained with it and it is faster")
      ->check(CLI::IsMember({"auto", "none", "int8"}));
  command.add_option("--precision", options->precision, "As in a job file; auto by default")
      ->check(CLI::IsMember({"auto", "fastest", "float32", "bfloat16"}));
  command.add_flag("--offload", options->offload, "On a GPU, keeps the weights on the host and fetches each block");
  command.add_option("--low-noise", options->low_noise, "The second expert, if it is not with the model");
  command.add_option("--text-encoder", options->text_encoder, "The text encoder, if it is not with the model");
  command.add_option("--vae", options->vae, "The VAE, or `pixels`, if it is not with the model")
      ->transform([](const std::string& source) {
        const bool is_word = lower_case(source) == model::kPixelsCodec && !std::filesystem::exists(source);
        return is_word ? lower_case(source) : source;
      });
  command.callback([options] { run_sample(*options); });
}

}  // namespace sla2::sample
