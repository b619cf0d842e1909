#include "base/object_address.h"

#include <algorithm>
#include <cctype>
#include <climits>
#include <ranges>

#include "base/error.h"

namespace sla2 {

bool has_scheme(std::string_view text) {
  const size_t end = text.find("://");
  return end != std::string_view::npos && end > 0 &&
         std::ranges::all_of(text.substr(0, end), [](unsigned char c) { return std::isalnum(c) != 0; });
}

// No message repeats the text, which may have a password in it.
void check_address(std::string_view text) {
  if (!is_address(text)) throw InputError("only addresses that begin with s3:// are supported");
  const std::string_view rest = text.substr(text.find("//") + 2);
  const std::string_view bucket = rest.substr(0, rest.find('/'));
  const auto is_plain = [](unsigned char c) { return std::isalnum(c) != 0 || c == '-' || c == '.' || c == '_'; };
  if (bucket.empty() || std::isalnum(static_cast<unsigned char>(bucket.front())) == 0 ||
      !std::ranges::all_of(bucket, is_plain)) {
    throw InputError(
        "a bucket's name has only letters, digits, dots, hyphens and underscores; keys and the server go into the "
        "AWS_* variables");
  }
  if (!stays_below(rest)) throw InputError("a part of the address is empty, too long, . or ..");
}

bool stays_below(std::string_view name) {
  return !name.empty() && std::ranges::all_of(name | std::views::split('/'), [](const auto& letters) {
    const std::string_view part(letters.begin(), letters.end());
    return !part.empty() && part != "." && part != ".." && part.size() <= NAME_MAX &&
           part.find('\0') == std::string_view::npos;
  });
}

}  // namespace sla2
