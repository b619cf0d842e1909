#include "model/wan/caption.h"

#include <unicode/normalizer2.h>
#include <unicode/uchar.h>
#include <unicode/unistr.h>

#include <algorithm>
#include <cctype>
#include <charconv>
#include <map>
#include <stdexcept>

namespace sla2::model {
namespace {

constexpr UChar32 kReplacement = 0xFFFD;

bool within(UChar32 code, UChar32 first, UChar32 last) { return code >= first && code <= last; }

std::string to_utf8(const icu::UnicodeString& text) {
  std::string bytes;
  return text.toUTF8String(bytes);
}

// Browsers and ftfy read the C1 control codes as Windows-1252.
icu::UnicodeString from_windows_1252(UChar32 code) {
  const auto byte = static_cast<char>(code);
  return {&byte, 1, "windows-1252"};
}

struct Entity {
  // Of the text after the ampersand; 0 if that is no entity.
  size_t length = 0;
  std::string meaning;
};

// `text` starts at the number sign.
Entity numeric_entity(std::string_view text) {
  const bool hex = text.starts_with("#x") || text.starts_with("#X");
  const char* const digits = text.data() + (hex ? 2 : 1);
  uint32_t number = UINT32_MAX;
  const char* const end = std::from_chars(digits, text.data() + text.size(), number, hex ? 16 : 10).ptr;
  if (end == digits) return {};
  size_t length = end - text.data();
  if (text.substr(length).starts_with(';')) ++length;
  const UChar32 code = number == 0 || number > 0x10FFFF || U_IS_SURROGATE(number) ? kReplacement : UChar32(number);
  if (within(code, 0x80, 0x9F)) return {length, to_utf8(from_windows_1252(code))};
  const bool dropped = within(code, 1, 8) || code == 0xB || within(code, 0xE, 0x1F) || code == 0x7F;
  return {length, dropped || U_IS_UNICODE_NONCHAR(code) ? "" : to_utf8(code)};
}

Entity named_entity(std::string_view text) {
  static const std::map<std::string_view, std::string_view> kEntities = {
#include "html_entities.inc"
  };
  constexpr size_t kLongestName = 32;
  // Old names, such as amp, need no semicolon; the longest that matches wins.
  for (size_t length = std::min(text.size(), kLongestName); length > 1; --length) {
    const auto found = kEntities.find(text.substr(0, length));
    if (found != kEntities.end()) return {length, std::string(found->second)};
  }
  return {};
}

enum class Semicolon { kOptional, kRequired };

std::string unescape_html(std::string_view text, Semicolon semicolon) {
  std::string result;
  while (!text.empty()) {
    const char letter = text.front();
    text.remove_prefix(1);
    Entity entity;
    if (letter == '&') entity = text.starts_with('#') ? numeric_entity(text) : named_entity(text);
    if (entity.length == 0 || (semicolon == Semicolon::kRequired && text[entity.length - 1] != ';')) {
      result += letter;
    } else {
      result += entity.meaning;
      text.remove_prefix(entity.length);
    }
  }
  return result;
}

// A terminal's colour code: ESC [ digits and semicolons, then a letter.
std::string remove_terminal_codes(std::string text) {
  for (size_t start = 0; (start = text.find("\x1b[", start)) != std::string::npos;) {
    const size_t last = text.find_first_not_of("0123456789;", start + 2);
    if (last != std::string::npos && std::isalpha(static_cast<unsigned char>(text[last])) != 0) {
      text.erase(start, last + 1 - start);
    } else {
      ++start;
    }
  }
  return text;
}

bool is_ligature(UChar32 code) {
  return within(code, 0x132, 0x133) || code == 0x149 || within(code, 0x1C4, 0x1CC) || within(code, 0x1F1, 0x1F3) ||
         within(code, 0xFB00, 0xFB06);
}

bool is_invisible(UChar32 code) {
  return code <= 8 || code == 0xB || within(code, 0xE, 0x1F) || code == 0x7F || within(code, 0x206A, 0x206F) ||
         code == 0xFEFF || within(code, 0xFFF9, 0xFFFC);
}

void check(UErrorCode status) {
  if (U_FAILURE(status)) throw std::runtime_error(std::string("ICU cannot normalize text: ") + u_errorName(status));
}

std::string plain_characters(const std::string& bytes) {
  UErrorCode status = U_ZERO_ERROR;
  const icu::Normalizer2* const compatible = icu::Normalizer2::getNFKCInstance(status);
  const icu::Normalizer2* const composed = icu::Normalizer2::getNFCInstance(status);
  check(status);
  const icu::UnicodeString text = icu::UnicodeString::fromUTF8(bytes);
  icu::UnicodeString result;
  for (int32_t place = 0; place < text.length(); place = text.moveIndex32(place, 1)) {
    const UChar32 code = text.char32At(place);
    icu::UnicodeString plain(code);
    if (within(code, 0x80, 0x9F)) {
      plain = from_windows_1252(code);
    } else if (is_ligature(code)) {
      compatible->getRawDecomposition(code, plain);
    } else if (within(code, 0xFF01, 0xFFEF)) {
      plain = compatible->normalize(icu::UnicodeString(code), status);
    } else if (code == 0x2BC || within(code, 0x2018, 0x201B)) {
      plain = u'\'';
    } else if (within(code, 0x201C, 0x201F)) {
      plain = u'"';
    }
    if (!is_invisible(code)) result += plain;
  }
  result = composed->normalize(icu::UnicodeString(result), status);
  check(status);
  return to_utf8(result);
}

// What ftfy.fix_text does, a line at a time and until nothing changes.
std::string fix_text(std::string_view text) {
  // Each round undoes one level of escaping. No real caption needs this many.
  constexpr int kMostRounds = 16;
  std::string result;
  bool is_markup = false;
  while (!text.empty()) {
    std::string line(text.substr(0, std::min(text.find('\n'), text.size() - 1) + 1));
    text.remove_prefix(line.size());
    is_markup = is_markup || line.find('<') != std::string::npos;
    std::string before;
    for (int round = 0; round < kMostRounds && line != before; ++round) {
      before = line;
      line = plain_characters(remove_terminal_codes(is_markup ? line : unescape_html(line, Semicolon::kRequired)));
    }
    result += line;
  }
  return result;
}

std::string collapse_white_space(const std::string& bytes) {
  const icu::UnicodeString text = icu::UnicodeString::fromUTF8(bytes);
  icu::UnicodeString result;
  bool gap = false;
  for (int32_t place = 0; place < text.length(); ++place) {
    const bool is_space = u_isUWhiteSpace(text[place]) != 0;
    if (!is_space && gap && result.length() > 0) result += u' ';
    if (!is_space) result += text[place];
    gap = is_space;
  }
  return to_utf8(result);
}

}  // namespace

std::string clean_caption(std::string_view caption) {
  const std::string once = unescape_html(fix_text(caption), Semicolon::kOptional);
  return collapse_white_space(unescape_html(once, Semicolon::kOptional));
}

}  // namespace sla2::model
