#include "job/remote/hub.h"

#include <fmt/format.h>
#include <spdlog/spdlog.h>

#include <algorithm>
#include <charconv>
#include <cmath>
#include <nlohmann/json.hpp>
#include <ranges>
#include <regex>

#include "base/error.h"
#include "base/file_lock.h"
#include "base/files.h"
#include "base/object_address.h"
#include "base/shared_folders.h"
#include "base/text.h"
#include "job/output/output_folder.h"
#include "job/remote/client.h"
#include "job/remote/hub_layouts.h"
#include "job/spec/job_model.h"
#include "model/files/awaited_parts.h"
#include "model/files/hub_cache.h"
#include "model/files/stored_model.h"
#include "model/files/stored_parts.h"

namespace sla2::remote {
namespace {

namespace fs = std::filesystem;
using model::Part;
using Words = std::vector<std::string>;

constexpr std::array kSettingsPatterns{"*.json", "*.model", "sla2*/*", "intervals*.safetensors"};
constexpr size_t kMostCauseLetters = 400;

bool is_offline() {
  const Environment environment = own_environment();
  static const std::regex yes("1|on|yes|true", std::regex::icase);
  for (const char* name : {"HF_HUB_OFFLINE", "TRANSFORMERS_OFFLINE"}) {
    if (environment.contains(name)) return std::regex_match(environment.at(name), yes);
  }
  return false;
}

// The client rounds them, as in 307.9M.
int64_t parse_size(const std::string& text) {
  double number = 0;
  std::from_chars(text.data(), text.data() + text.size(), number);
  const size_t unit = text.empty() ? std::string::npos : std::string_view("KMGT").find(text.back());
  return std::llround(number * std::pow(1000, unit + 1));
}

// A model's folder may only name its text encoder.
PartSource followed(const PartSource& given) {
  if (given.part != Part::kTextEncoder || is_address(given.source)) return given;
  try {
    const std::optional<std::string> name = model::encoder_named_by(given.source);
    return name ? PartSource{*name, given.part} : given;
  } catch (const InputError&) {
    // Whoever reads the part says what is wrong with it.
    return given;
  }
}

class Repository {
 public:
  Repository(std::string name, const Watch& watch)
      : name_(std::move(name)),
        folder_(hub_repository(name_)),
        locks_(folder_.parent_path() / ".locks" / folder_.filename()),
        unfinished_(locks_ / "sla2-unfinished"),
        watch_(watch) {}

  void provide(const PartSource& wanted, Need need) {
    if (has(wanted, need)) return;
    // Another machine may have put it there.
    look_again_below(folder_);
    if (has(wanted, need)) return;
    if (is_offline()) {
      if (need == Need::kSettings && !is_there(unfinished_)) return;
      cached_model(name_);
      throw InputError(lack() + ", and HF_HUB_OFFLINE is set; unset it, or on another machine run: hf download " +
                       name_);
    }
    try {
      check_writable(locks_);
      create_folders(locks_);
      const std::optional<Descriptor> turn = await_others();
      look_again_below(folder_);
      if (!has(wanted, need)) download_settings();
      if (!has(wanted, need)) download_weights(wanted);
    } catch (const InputError& error) {
      throw InputError(fmt::format("{}, and cannot be downloaded: {}", lack(), error.what()));
    } catch (const Unreachable& error) {
      throw Unreachable(fmt::format("{}, and its download failed: {}", lack(), error.what()));
    }
  }

 private:
  std::optional<fs::path> snapshot() const {
    try {
      return cached_model(name_);
    } catch (const InputError&) {
      return std::nullopt;
    }
  }

  std::string lack() const {
    return fmt::format("{} is {} in the Hugging Face cache at {}", name_,
                       snapshot() ? "only in part" : "neither a path nor", folder_.parent_path().string());
  }

  bool has(const PartSource& wanted, Need need) const {
    if (!snapshot() || is_there(unfinished_)) return false;
    try {
      // Only a transformer must be known to check a job, and without a config.json that takes its weights.
      if (need == Need::kSettings && (wanted.part != Part::kDit || model::PartFiles(name_, Part::kDit).config()))
        return true;
      if (followed(wanted).source != name_) return true;
      return !model::awaits_download(name_, wanted.part, wanted.is_base);
    } catch (const InputError&) {
      return false;
    }
  }

  // The client is safe beside others. The lock only spares the ranks of a machine from all starting it.
  std::optional<Descriptor> await_others() const {
    constexpr int kMostIdleWaits = 600;
    try {
      int64_t seen = 0;
      for (int idle = 0; idle < kMostIdleWaits; watch_.wait()) {
        if (std::optional<Descriptor> lock = try_lock(locks_ / "sla2.lock")) return lock;
        const int64_t now = stored_bytes();
        idle = std::exchange(seen, now) == now ? idle + 1 : 0;
      }
      return std::nullopt;
    } catch (const std::system_error&) {
      return std::nullopt;
    }
  }

  int64_t stored_bytes() const {
    int64_t bytes = 0;
    std::error_code gone;
    for (fs::directory_iterator blob(folder_ / "blobs", gone), end; blob != end; blob.increment(gone)) {
      if (const uintmax_t size = blob->file_size(gone); !gone) bytes += static_cast<int64_t>(size);
    }
    return bytes;
  }

  std::string hf(const Words& arguments, const std::function<void()>& on_poll) const {
    Call call{.words = {"hf", "download", "--format=json"},
              .installer = "pip install huggingface_hub",
              .environment = own_environment()};
    call.environment["HF_HUB_DISABLE_UPDATE_CHECK"] = "1";
    // Jobs that have begun with this revision go on with it.
    if (const std::optional<fs::path> known = snapshot())
      call.words.push_back("--revision=" + known->filename().string());
    call.words.push_back(name_);
    call.words.insert(call.words.end(), arguments.begin(), arguments.end());
    std::string cause;
    call.on_line = [&](const std::string& line) {
      // After its own line come hints. A crash has the cause last.
      if (!cause.starts_with("Error: ")) cause = excerpt(line, kMostCauseLetters);
    };
    call.gauge = [&] {
      on_poll();
      return stored_bytes();
    };
    Answer answer;
    persist(watch_, [&] {
      cause = "hf was killed";
      answer = run_client(call);
      if (!answer.has_succeeded) fail(cause);
    });
    return answer.output;
  }

  [[noreturn]] static void fail(const std::string& cause) {
    static const std::regex refusal("' not found|Access denied|Revision not found|Invalid value|\\b40[134]\\b(?!\\S)");
    static const std::regex of_earlier_release("unrecognized arguments|No such option");
    if (std::regex_search(cause, of_earlier_release))
      throw InputError(fmt::format("hf is too old ({}); run: pip install --upgrade huggingface_hub", cause));
    if (!std::regex_search(cause, refusal)) throw Unreachable(cause);
    throw InputError(cause + " A private or gated model needs HF_TOKEN, of an account that may read it");
  }

  // Without the mark, a config.json that came before the router or sampling.json would pass for the whole.
  void download_settings() {
    if (std::exchange(has_settings_, true)) return;
    Words arguments;
    for (const char* pattern : kSettingsPatterns) arguments.push_back(fmt::format("--include={}", pattern));
    if (!snapshot()) write_file(unfinished_, "");
    spdlog::info("looking for {} on the Hugging Face Hub", name_);
    try {
      hf(arguments, [&] { watch_.on_progress(0, 0); });
    } catch (const std::exception&) {
      if (!snapshot()) remove_durably(unfinished_);
      throw;
    }
    // The client makes no snapshot of a repository that has only weights.
    if (fs::exists(folder_ / "refs/main"))
      create_folders(folder_ / "snapshots" / trimmed(read_file(folder_ / "refs/main")));
    remove_durably(unfinished_);
  }

  void download_weights(const PartSource& wanted) {
    const fs::path known = cached_model(name_);
    Words names;
    std::map<std::string, int64_t> sizes;
    for (const auto& entry : nlohmann::json::parse(hf({"--dry-run"}, [&] { watch_.on_progress(0, 0); }))) {
      const auto name = entry.at("file").get<std::string>();
      if (stays_below(name)) sizes[names.emplace_back(name)] = parse_size(entry.at("size"));
    }
    Words arguments{"--"};
    int64_t total = 0;
    for (const std::string& name : weights_among(names, wanted.part, wanted.is_base)) {
      if (fs::exists(known / name)) continue;
      arguments.push_back(name);
      total += sizes.at(name);
    }
    if (arguments.size() == 1) return;
    Meter meter("downloading " + name_, total, watch_);
    const int64_t before = stored_bytes();
    hf(arguments, [&] { meter.show(stored_bytes() - before); });
    // When the network fails, some releases of the client answer from the cache.
    for (const std::string& name : arguments | std::views::drop(1)) {
      if (!fs::exists(known / name)) throw Unreachable("hf has left out " + printable(name));
    }
    meter.show(total);
  }

  std::string name_;
  fs::path folder_;
  fs::path locks_;
  fs::path unfinished_;
  const Watch& watch_;
  bool has_settings_ = false;
};

}  // namespace

std::vector<PartSource> part_sources_of(const v1::Model& model) {
  return {{model.base(), Part::kDit, true},
          {model.low_noise(), Part::kDit},
          {codec_source(model), Part::kCodec, codec_source(model) == model.base()},
          {text_encoder_source(model), Part::kTextEncoder, text_encoder_source(model) == model.base()}};
}

void download_named(const std::vector<PartSource>& parts, Need need, const Watch& watch) {
  std::map<std::string, Repository> repositories;
  const auto provide = [&](const PartSource& wanted) {
    if (model::is_named(wanted.source))
      repositories.try_emplace(wanted.source, wanted.source, watch).first->second.provide(wanted, need);
  };
  for (const PartSource& wanted : parts) {
    provide(wanted);
    if (const PartSource named = followed(wanted); named.source != wanted.source) provide(named);
  }
}

void download_parts(const std::string& base, const std::string& codec, const std::string& text_encoder) {
  download_named({{codec, Part::kCodec, codec == base}, {text_encoder, Part::kTextEncoder, text_encoder == base}});
}

std::string named_digest(const std::vector<PartSource>& parts) {
  std::string digests;
  for (const PartSource& given : parts) {
    const auto [source, part, is_base] = followed(given);
    if (!model::is_named(source) || model::awaits_download(source, part, is_base)) continue;
    if (part == Part::kCodec && model::is_pixels_source(source)) continue;
    for (const std::string& one : part == Part::kDit ? model::find_transformers(source) : Words{source})
      digests += model::PartFiles(one, part).sampled_digest();
  }
  return digests;
}

}  // namespace sla2::remote
