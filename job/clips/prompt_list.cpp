#include "job/clips/prompt_list.h"

#include <fmt/core.h>

#include <algorithm>
#include <array>
#include <map>
#include <nlohmann/json.hpp>
#include <sstream>
#include <system_error>

#include "base/digest.h"
#include "base/error.h"
#include "base/files.h"
#include "base/text.h"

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

// What this throws completes "the prompt list ...".
std::vector<std::string> lines_of(const fs::path& file, const std::string& code_page) {
  if (!fs::exists(file)) throw InputError("does not exist");
  if (!fs::is_regular_file(file)) throw InputError(fs::is_directory(file) ? "is a folder" : "is no ordinary file");
  if (fs::file_size(file) > kMostMib << 20U) throw InputError(fmt::format("is over {} MiB", kMostMib));
  const std::string text = decode_text(read_file(file), code_page).text;
  const auto refuse_structure = [] {
    throw InputError("is a table or JSON; give a text file with a prompt on each line");
  };
  if (std::ranges::count(kTableEndings, lower_case(file.extension())) > 0 || is_json(trimmed(text))) refuse_structure();

  std::vector<std::string> prompts;
  std::istringstream lines(text);
  int number = 1;
  for (std::string line; std::getline(lines, line); ++number) {
    const std::string_view prompt = trimmed(line);
    if (prompt.size() > kMostLineBytes) {
      throw InputError(fmt::format("has {} bytes in line {}; put each prompt on its own line", prompt.size(), number));
    }
    if (is_json(prompt)) refuse_structure();
    if (!prompt.empty()) prompts.emplace_back(prompt);
  }
  if (prompts.empty()) throw InputError("is empty; write a prompt on each line");
  return prompts;
}

std::string name_of(const std::string& prompt) {
  const std::string start = excerpt(prompt, kNameLength);
  return start == prompt ? prompt : fmt::format("{} ({:.12})", start, digest(prompt));
}

}  // namespace

std::vector<std::string> read_prompts(const fs::path& file, const std::string& code_page) {
  try {
    return lines_of(file, code_page);
  } catch (const InputError& error) {
    throw InputError(fmt::format("the prompt list {} {}", printable(file.string()), error.what()));
  } catch (const std::system_error& error) {
    throw InputError(
        fmt::format("the prompt list {} cannot be read: {}", printable(file.string()), error.code().message()));
  }
}

ClipList list_prompts(const v1::Data& data, const StorageRoots& storage) {
  storage.check(data.prompts());
  std::map<std::string, int64_t> lines;
  for (const std::string& prompt : read_prompts(data.prompts(), data.encoding())) ++lines[prompt];
  if (lines.size() < 2) {
    throw InputError(
        fmt::format("the prompt list {} has just one prompt; a job needs one to train on and one to hold out",
                    printable(data.prompts())));
  }
  ClipList list{.source = data.prompts()};
  for (const auto& [prompt, count] : lines) {
    list.clips.push_back(
        {.name = name_of(prompt), .captions = {prompt}, .to_sample = count * std::max(1, data.clips_per_prompt())});
  }
  return list;
}

uint64_t noise_seed(const v1::Job& job, const ListedClip& prompt, int64_t clip) {
  return seeded_hash(prompt.captions.front(), job.seed()) + clip;
}

}  // namespace sla2
