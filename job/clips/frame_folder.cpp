#include "job/clips/frame_folder.h"

#include <fmt/core.h>

#include <algorithm>
#include <map>
#include <string>
#include <utility>

#include "base/error.h"
#include "base/text.h"
#include "job/clips/input_files.h"

namespace sla2 {
namespace {

namespace fs = std::filesystem;

// A name as its text, with a mark for each number, and those numbers. They are compared by length first, so any
// length will do.
struct NumberedName {
  std::string pattern;
  std::vector<std::pair<size_t, std::string>> numbers;

  explicit NumberedName(std::string_view name) {
    constexpr std::string_view kDigits = "0123456789";
    while (!name.empty()) {
      const size_t start = std::min(name.find_first_of(kDigits), name.size());
      const size_t end = std::min(name.find_first_not_of(kDigits, start), name.size());
      pattern += name.substr(0, start);
      if (start < end) {
        const size_t first = std::min(name.find_first_not_of('0', start), end);
        numbers.emplace_back(end - first, name.substr(first, end - first));
        pattern += '/';
      }
      name.remove_prefix(end);
    }
  }
};

}  // namespace

std::vector<fs::path> frames_in(const fs::path& folder) {
  std::map<std::string, std::map<decltype(NumberedName::numbers), fs::path>> series;
  for (const fs::path& picture : pictures_in(folder)) {
    NumberedName name(lower_case(picture.stem()));
    if (name.numbers.empty()) continue;
    const auto [place, is_new] = series[name.pattern].emplace(std::move(name.numbers), picture);
    if (is_new) continue;
    throw InputError(printable(fmt::format("is a folder in which {} and {} have the same number",
                                           place->second.filename().string(), picture.filename().string())));
  }
  // A picture by itself is a thumbnail or the like.
  std::erase_if(series, [](const auto& one) { return one.second.size() < 2; });
  if (series.empty()) throw InputError("is a folder without numbered frames, such as 0001.png and 0002.png");
  if (series.size() > 1) {
    const auto first_of = [](const auto& one) { return one->second.begin()->second.filename().string(); };
    throw InputError(printable(fmt::format("is a folder with two series of frames, from {} and from {}; keep one there",
                                           first_of(series.begin()), first_of(std::next(series.begin())))));
  }
  std::vector<fs::path> frames;
  for (auto& numbered : series.begin()->second) frames.push_back(std::move(numbered.second));
  return frames;
}

}  // namespace sla2
