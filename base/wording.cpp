#include "base/wording.h"

#include <fmt/core.h>

#include <random>

#include "base/text.h"

namespace sla2 {

std::string random_id() {
  // Without i, l, o and u, which are misread.
  constexpr std::string_view kAlphabet = "0123456789abcdefghjkmnpqrstvwxyz";
  std::random_device source("/dev/urandom");
  std::string id(12, ' ');
  for (char& c : id) c = kAlphabet[source() % kAlphabet.size()];
  return id;
}

std::string printable_lines(std::string_view text, size_t most_bytes) {
  if (text.size() > most_bytes) {
    const auto continues_character = [](unsigned char byte) { return (byte & 0xc0U) == 0x80; };
    while (most_bytes > 0 && continues_character(text[most_bytes])) --most_bytes;
    return printable_lines(text.substr(0, most_bytes)) + "...";
  }
  std::string result;
  for (size_t end = 0; (end = text.find('\n')) != std::string_view::npos; text.remove_prefix(end + 1)) {
    result += printable(text.substr(0, end)) + '\n';
  }
  return result + printable(text);
}

std::string counted(long count, std::string_view noun) {
  return fmt::format("{} {}{}", count, noun, count == 1 ? "" : "s");
}

}  // namespace sla2
