#include "job/clips/prompt_list.h"

#include <fmt/core.h>

#include <algorithm>
#include <array>
#include <map>
#include <nlohmann/json.hpp>
#include <sstream>
#include <system_error>
#include <utility>

#include "base/digest.h"
#include "base/error.h"
#include "base/files.h"
#include "base/input_limit.h"
#include "base/text.h"
#include "job/clips/input_files.h"
#include "job/clips/limits.h"
#include "job/spec/job_model.h"

namespace sla2 {
namespace {

namespace fs = std::filesystem;

constexpr uintmax_t kMostMib = 256;
// Several times what the text encoder reads.
constexpr size_t kMostLineBytes = 16384;
constexpr size_t kNameLength = 48;
constexpr auto kTableEndings = std::to_array<std::string_view>({".csv", ".tsv", ".json", ".jsonl", ".yaml", ".yml"});

bool is_json(std::string_view text) {
  return (text.starts_with('[') || text.starts_with('{')) && nlohmann::json::accept(text);
}

// What these two throw completes "the prompt list ...".
Prompt with_picture(std::string_view line, int number, const fs::path& file, model::PictureInput pictures) {
  if (pictures == model::PictureInput::kNone) return {std::string(line)};
  const size_t bar = line.find_first_of("|\t");
  std::string name(trimmed(line.substr(0, bar)));
  // Windows copies a path with these.
  std::erase(name, '"');
  if (!is_media(name)) {
    const bool seems_to_name_one = is_picture(name.substr(0, name.find_first_of(" ,;:")));
    if (pictures != model::PictureInput::kChannels && !seems_to_name_one) return {std::string(line)};
    throw InputError(
        fmt::format("names no picture before a bar in line {}; write as in: cat.jpg | A cat yawns.", number));
  }
  const std::string_view text = bar == std::string_view::npos ? "" : trimmed(line.substr(bar + 1));
  if (text.empty()) throw InputError(fmt::format("has a picture and no prompt in line {}", number));
  std::ranges::replace(name, '\\', '/');
  return {std::string(text), (fs::absolute(file).parent_path() / name).lexically_normal()};
}

std::vector<Prompt> lines_of(const fs::path& file, model::PictureInput pictures, const std::string& code_page) {
  if (!fs::exists(file)) throw InputError("does not exist");
  if (!fs::is_regular_file(file)) throw InputError(fs::is_directory(file) ? "is a folder" : "is no ordinary file");
  if (fs::file_size(file) > kMostMib << 20U) throw InputError(fmt::format("is over {} MiB", kMostMib));
  const std::string title = "the prompt list " + printable(file.string());
  check_may_hold(fs::file_size(file), title);
  const std::string text = decode_text(read_file(file), code_page).text;
  const auto refuse_structure = [] {
    throw InputError("is a table or JSON; give a text file with a prompt on each line");
  };
  if (std::ranges::count(kTableEndings, lower_case(file.extension())) > 0 || is_json(trimmed(text))) refuse_structure();
  const size_t line_count = std::ranges::count(trimmed(text), '\n') + 1;
  if (line_count > kMostRows) throw InputError(fmt::format("has over {} lines, which is the most", kMostRows));
  check_may_hold(line_count * sizeof(Prompt), title);

  std::vector<Prompt> prompts;
  std::istringstream lines(text);
  int number = 1;
  for (std::string line; std::getline(lines, line); ++number) {
    const std::string_view prompt = trimmed(line);
    if (prompt.size() > kMostLineBytes) {
      throw InputError(fmt::format("has {} bytes in line {}; put each prompt on its own line", prompt.size(), number));
    }
    if (is_json(prompt)) refuse_structure();
    if (!prompt.empty()) prompts.push_back(with_picture(prompt, number, file, pictures));
  }
  if (prompts.empty()) throw InputError("is empty; write a prompt on each line");
  return prompts;
}

std::string name_of(const std::string& prompt) {
  const std::string start = excerpt(prompt, kNameLength);
  return start == prompt ? prompt : fmt::format("{} ({:.12})", start, digest(prompt));
}

}  // namespace

std::vector<Prompt> read_prompts(const fs::path& file, model::PictureInput pictures, const std::string& code_page,
                                 const StorageRoots& storage) {
  storage.check(file);
  std::vector<Prompt> prompts;
  try {
    prompts = lines_of(file, pictures, code_page);
  } catch (const TooLargeToHold&) {
    throw;
  } catch (const InputError& error) {
    throw InputError(fmt::format("the prompt list {} {}", printable(file.string()), error.what()));
  } catch (const std::system_error& error) {
    throw InputError(
        fmt::format("the prompt list {} cannot be read: {}", printable(file.string()), error.code().message()));
  }
  FileFinder finder;
  for (auto& [text, picture] : prompts) {
    if (picture.empty()) continue;
    storage.check(picture);
    if (!fs::exists(picture)) picture = finder.find(picture.root_path(), picture.relative_path()).value_or(picture);
    storage.check(picture);
    if (fs::is_regular_file(picture)) continue;
    throw InputError(fmt::format("the prompt list {} names the picture {}, which is not there",
                                 printable(file.string()), printable(picture.string())));
  }
  return prompts;
}

std::vector<Prompt> evaluation_prompts(const v1::Job& job, const StorageRoots& storage) {
  return read_prompts(job.evaluate().prompts_file(), model_spec(job).picture, job.data().encoding(), storage);
}

ClipList list_prompts(const v1::Job& job, const StorageRoots& storage) {
  const v1::Data& data = job.data();
  std::map<Prompt, int64_t> lines;
  for (const Prompt& prompt : read_prompts(data.prompts(), model_spec(job).picture, data.encoding(), storage))
    ++lines[prompt];
  if (lines.size() < 2) {
    throw InputError(
        fmt::format("the prompt list {} has just one prompt; a job needs one to train on and one to hold out",
                    printable(data.prompts())));
  }
  ClipList list{.source = data.prompts()};
  for (const auto& [prompt, count] : lines) {
    const fs::path picture = prompt.picture.lexically_relative(fs::absolute(data.prompts()).parent_path());
    list.clips.push_back(
        {.name = (prompt.picture.empty() ? "" : printable(picture.string()) + " | ") + name_of(prompt.text),
         .file = prompt.picture,
         .captions = {prompt.text},
         .to_sample = count * std::max(1, data.clips_per_prompt())});
  }
  return list;
}

uint64_t noise_seed(const v1::Job& job, const ListedClip& prompt, int64_t clip) {
  return seeded_hash(prompt.captions.front(), job.seed()) + clip;
}

}  // namespace sla2
