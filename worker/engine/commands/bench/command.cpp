#include "worker/engine/commands/bench/command.h"

#include <CLI/CLI.hpp>
#include <iostream>
#include <memory>

#include "worker/engine/commands/bench/attention_report.h"
#include "worker/engine/commands/bench/step.h"
#include "worker/engine/commands/bench/video.h"

namespace sla2::bench {
namespace {

/// Wan2.1's sequence lengths for 81 frames.
std::string size_to_tokens(const std::string& size) {
  if (size == "480p") return "32760";
  return size == "720p" ? "75600" : size;
}

std::string check_sparsity(const std::string& text) {
  double sparsity = 0;
  if (CLI::detail::lexical_cast(text, sparsity) && sparsity >= 0 && sparsity < 1) return {};
  return "must be at least 0 and below 1, such as 0.97, but is " + text;
}

std::string check_device(const std::string& text) {
  for (int index = 0; index <= std::numeric_limits<c10::DeviceIndex>::max(); ++index) {
    if (text == "cpu" || text == "cuda:" + std::to_string(index)) return {};
  }
  return "must be cpu, or a GPU such as cuda:0, but is " + text;
}

void add_attention(CLI::App& bench) {
  constexpr int64_t kMostTokens = 16'000'000;
  struct Arguments {
    AttentionOptions options;
    bool json = false;
  };
  const auto arguments = std::make_shared<Arguments>();
  AttentionOptions& options = arguments->options;

  CLI::App* command = bench.add_subcommand("attention", "Times dense, composed and tuned attention");
  command->add_option("--device", options.device, "cpu, or such as cuda:0; by default the first GPU, if there is one")
      ->check(check_device);
  command->add_option("--size", options.tokens, "480p, 720p or a number of tokens")
      ->delimiter(',')
      ->transform(size_to_tokens)
      ->check(CLI::Range(int64_t{1}, kMostTokens))
      ->type_name("SIZE")
      ->default_str("480p,720p");
  command->add_option("--sparsity", options.sparsities, "The share of key blocks that is not kept")
      ->delimiter(',')
      ->check(check_sparsity)
      ->default_str("0.85,0.9,0.95,0.97");
  command->add_option("--heads", options.heads, "By default 1, and 12 on a GPU")->check(CLI::Range(1, 1024));
  command->add_option("--dim", options.dim, "Channels of a head")->check(CLI::Range(1, 1024))->capture_default_str();
  command->add_option("--dtype", options.dtype, "The type of the inputs; by default float32, and bfloat16 on a GPU")
      ->check(CLI::IsMember({"float32", "bfloat16", "float16"}));
  command->add_option("--repeats", options.repeats, "Runs of each sparse kernel; the fastest counts")
      ->check(CLI::Range(1, 1000))
      ->capture_default_str();
  command->add_flag("!--no-dense", options.dense, "Leaves out dense attention, which takes minutes at 720p");
  command->add_flag("!--no-backward", options.backward, "Times the forward pass alone");
  command->add_flag("--json", arguments->json, "Prints one JSON object");
  command->callback([arguments] {
    const AttentionTimes times = time_attention(arguments->options);
    std::cout << (arguments->json ? to_json(times) : to_table(times));
  });
}

void add_step(CLI::App& bench) {
  const auto options = std::make_shared<StepOptions>();
  CLI::App* command = bench.add_subcommand("step", "Times a whole training step of a random model on one rank");
  command->option_defaults()->always_capture_default();
  command->add_option("--dim", options->dim, "The width of a token");
  command->add_option("--heads", options->heads, "Attention heads");
  command->add_option("--layers", options->layers, "Transformer blocks");
  command->add_option("--ffn-dim", options->ffn_dim, "The width of the feed-forward layers");
  command->add_option("--grid", options->grid, "Tokens as frames x rows x columns; 480p is 21x30x52");
  command->add_option("--sparsity", options->sparsity, "The share of key blocks that is not kept")
      ->check(check_sparsity);
  command->add_option("--attention", options->attention, "The kinds to time; speed-ups are against the first")
      ->delimiter(',')
      ->check(CLI::IsMember({"full", "composed", "tuned"}));
  command->add_option("--precision", options->precision, "As in a job file")
      ->check(CLI::IsMember({"auto", "fastest", "float32", "bfloat16"}));
  command->add_flag("--recompute", options->recompute, "Recomputes each block's activations");
  command->add_option("--lora", options->lora_rank, "Trains a LoRA of this rank alone")->check(CLI::Range(0, 4096));
  command->add_option("--repeats", options->repeats, "Steps of each kind; the fastest counts")
      ->check(CLI::Range(1, 1000));
  command->add_flag("--json", options->json, "Prints one JSON object");
  command->callback([options] { std::cout << time_steps(*options); });
}

void add_video(CLI::App& bench) {
  const auto options = std::make_shared<VideoOptions>();
  CLI::App* command =
      bench.add_subcommand("video", "Times a whole video of a random model, by each step of conversion");
  command->option_defaults()->always_capture_default();
  command->add_option("--dim", options->dim, "The width of a token");
  command->add_option("--heads", options->heads, "Attention heads");
  command->add_option("--layers", options->layers, "Transformer blocks, of which one is timed")
      ->check(CLI::Range(1, 1024));
  command->add_option("--ffn-dim", options->ffn_dim, "The width of the feed-forward layers");
  command->add_option("--grid", options->grid, "Tokens as frames x rows x columns; 720p is 21x45x80");
  command->add_option("--sparsity", options->sparsity, "The share of key blocks that is not kept")
      ->check(check_sparsity);
  command->add_option("--base-steps", options->base_steps, "The base's steps, of two passes each")
      ->check(CLI::Range(1, 1000));
  command->add_option("--steps", options->steps, "The few-step model's")->check(CLI::Range(1, 1000));
  command->add_option("--precision", options->precision, "As in a job file")
      ->check(CLI::IsMember({"auto", "fastest", "float32", "bfloat16"}));
  command
      ->add_option("--decoded-side", options->decoded_side,
                   "The most rows and columns of tokens to decode; 0 leaves the VAE out")
      ->check(CLI::Range(0, 1024));
  command
      ->add_option("--repeats", options->repeats,
                   "Runs of each; the fastest counts. A processor runs full attention once")
      ->check(CLI::Range(1, 1000));
  command->add_flag("--json", options->json, "Prints one JSON object");
  command->callback([options] { std::cout << time_video(*options); });
}

}  // namespace

void add_bench_command(CLI::App& app) {
  CLI::App* bench = app.add_subcommand("bench", "Measures speed on this machine");
  bench->require_subcommand(1);
  add_attention(*bench);
  add_step(*bench);
  add_video(*bench);
}

}  // namespace sla2::bench
