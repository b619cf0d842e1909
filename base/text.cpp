#include "base/text.h"

#include <fmt/core.h>
#include <uchardet.h>
#include <unicode/normalizer2.h>
#include <unicode/uchar.h>
#include <unicode/ucnv.h>
#include <unicode/unistr.h>
#include <unicode/uscript.h>
#include <unicode/utf8.h>

#include <algorithm>
#include <array>
#include <locale>
#include <memory>
#include <optional>
#include <utility>

#include "base/error.h"

namespace sla2 {
namespace {

using namespace std::string_view_literals;

// Negative for a byte sequence that is not UTF-8. Moves `at` past what it read.
UChar32 next_character(std::string_view text, size_t& at) {
  UChar32 character = 0;
  const auto* bytes = reinterpret_cast<const uint8_t*>(text.data());
  U8_NEXT(bytes, at, text.size(), character);  // NOLINT(bugprone-*): ICU's macro
  return character;
}

// Null if there is no such encoding. People mean Microsoft's code page by cp949, where ICU means IBM's.
icu::LocalUConverterPointer open_converter(const std::string& encoding) {
  const std::string microsoft = lower_case(encoding).starts_with("cp") ? "windows-" + encoding.substr(2) : encoding;
  for (const std::string& name : {microsoft, encoding}) {
    UErrorCode status = U_ZERO_ERROR;
    icu::LocalUConverterPointer converter(ucnv_open(name.c_str(), &status));
    if (U_SUCCESS(status)) return converter;
  }
  return icu::LocalUConverterPointer();
}

// Empty if some byte has no meaning in the encoding.
std::optional<std::string> convert(std::string_view bytes, const std::string& encoding) {
  const icu::LocalUConverterPointer converter = open_converter(encoding);
  if (converter.isNull()) return std::nullopt;
  UErrorCode status = U_ZERO_ERROR;
  ucnv_setToUCallBack(converter.getAlias(), UCNV_TO_U_CALLBACK_STOP, nullptr, nullptr, nullptr, &status);
  const icu::UnicodeString unicode(bytes.data(), static_cast<int32_t>(bytes.size()), converter.getAlias(), status);
  if (U_FAILURE(status)) return std::nullopt;
  std::string text;
  return unicode.toUTF8String(text);
}

// The form of Unicode that a byte-order mark declares, or that the zero bytes of ASCII characters give away.
std::string declared_encoding(std::string_view bytes) {
  constexpr std::array<std::pair<std::string_view, const char*>, 5> kMarks{{{"\xEF\xBB\xBF"sv, "UTF-8"},
                                                                            {"\xFF\xFE\0\0"sv, "UTF-32LE"},
                                                                            {"\0\0\xFE\xFF"sv, "UTF-32BE"},
                                                                            {"\xFF\xFE"sv, "UTF-16LE"},
                                                                            {"\xFE\xFF"sv, "UTF-16BE"}}};
  for (const auto& [mark, encoding] : kMarks) {
    if (bytes.starts_with(mark)) return encoding;
  }
  std::array<size_t, 2> zeros{};
  for (size_t i = 0; i < bytes.size(); ++i) zeros[i % 2] += bytes[i] == 0 ? 1 : 0;
  if (zeros[1] > bytes.size() / 4) return "UTF-16LE";
  if (zeros[0] > bytes.size() / 4) return "UTF-16BE";
  return "";
}

std::string detected_encoding(std::string_view bytes) {
  const std::unique_ptr<uchardet, decltype(&uchardet_delete)> detector(uchardet_new(), uchardet_delete);
  uchardet_handle_data(detector.get(), bytes.data(), bytes.size());
  uchardet_data_end(detector.get());
  return uchardet_get_charset(detector.get());
}

bool is_high(unsigned char byte) { return byte >= 0x80; }

// Western text has its accents and typographic marks in ones and twos among ASCII letters, and no symbol inside a word.
bool looks_western(std::string_view bytes) {
  constexpr std::string_view kInsideWords = "\x85\x91\x92\x93\x94\x96\x97\x9C\xA0\xAD\xB4\xB7";
  constexpr unsigned char kFirstLetter = 0xC0;
  const auto is_letter = [&](size_t i) { return i < bytes.size() && std::isalpha(bytes[i], std::locale::classic()); };
  for (size_t start = 0; start < bytes.size(); ++start) {
    if (!is_high(bytes[start])) continue;
    size_t end = start;
    while (end < bytes.size() && is_high(bytes[end])) ++end;
    const bool follows_letter = start > 0 && is_letter(start - 1);
    const bool follows_ascii = start > 0 && bytes[start - 1] > ' ';
    if (end - start > 3 || (end - start > 1 && !follows_ascii && !is_letter(end))) return false;
    for (const unsigned char byte : bytes.substr(start, end - start)) {
      const bool is_symbol =
          byte < kFirstLetter && kInsideWords.find(static_cast<char>(byte)) == std::string_view::npos;
      // These two start no Western word, and are Polish letters.
      const bool is_superscript = byte == 0xB3 || byte == 0xB9;
      if (is_symbol && (follows_letter || is_superscript) && is_letter(end)) return false;
    }
    start = end;
  }
  return true;
}

// Whether all that is not ASCII is GBK's punctuation, an accented vowel or one of its 3,755 commonest characters.
bool looks_chinese(std::string_view bytes) {
  for (size_t i = 0; i < bytes.size(); ++i) {
    const unsigned char lead = bytes[i];
    if (!is_high(lead)) continue;
    const bool is_common = lead == 0xA1 || lead == 0xA3 || lead == 0xA8 || (lead >= 0xB0 && lead <= 0xD7);
    ++i;
    if (!is_common || i == bytes.size() || static_cast<unsigned char>(bytes[i]) < 0xA1) return false;
  }
  return true;
}

// Empty if in doubt. The detector needs a sentence or two: it takes "A man’s dog" for Czech and "海边日落" for Greek.
std::string guess_code_page(std::string_view bytes) {
  std::string detected = detected_encoding(bytes);
  const auto is_one_of = [&](std::initializer_list<std::string_view> names) {
    return std::ranges::count(names, detected) > 0;
  };
  const ptrdiff_t evidence = std::ranges::count_if(bytes, is_high);
  if (looks_western(bytes)) {
    const bool is_contested = evidence >= 4 && is_one_of({"WINDOWS-1250", "ISO-8859-2", "ISO-8859-9"}) &&
                              convert(bytes, detected) != convert(bytes, "WINDOWS-1252");
    return is_contested ? "" : "WINDOWS-1252";
  }
  // ICU knows the Korean code page by its number alone.
  if (detected == "UHC") return "WINDOWS-949";
  if (is_one_of({"GB18030", "BIG5", "SHIFT_JIS", "EUC-JP"})) return detected;
  if (looks_chinese(bytes)) return "GB18030";
  return evidence >= 16 && is_one_of({"WINDOWS-1251", "KOI8-R"}) ? detected : "";
}

// Some GBK is valid UTF-8 by chance. "一只猫" then reads as a Cyrillic letter, a Hebrew vowel and a French one.
bool is_utf8_by_chance(std::string_view bytes) {
  if (!looks_chinese(bytes)) return false;
  UScriptCode before = USCRIPT_COMMON;
  for (size_t at = 0; at < bytes.size();) {
    const UChar32 character = next_character(bytes, at);
    if (character >= 0x800) return false;
    UErrorCode status = U_ZERO_ERROR;
    const UScriptCode script = character < 0x80 ? USCRIPT_COMMON : uscript_getScript(character, &status);
    if (script > USCRIPT_INHERITED && before > USCRIPT_INHERITED && script != before) return true;
    before = script;
  }
  return false;
}

// Words for a message, unless it is the first line, which may be the only one.
std::string on_line(std::string_view text, size_t at) {
  const ptrdiff_t breaks = std::ranges::count(text.substr(0, at), '\n');
  return breaks == 0 ? "" : fmt::format(" on line {}", breaks + 1);
}

DecodedText decode_code_page(std::string_view bytes) {
  size_t first_fault = bytes.size();
  ptrdiff_t surplus_of_faults = 0;
  for (size_t at = 0; at < bytes.size();) {
    const size_t start = at;
    const UChar32 character = next_character(bytes, at);
    if (character < 0) first_fault = std::min(first_fault, start);
    if (character < 0 || character >= 0x80) surplus_of_faults += character < 0 ? 1 : -1;
  }
  const std::string place = on_line(bytes, first_fault);
  // A code page would garble all that is sound.
  if (surplus_of_faults <= 0 && !looks_chinese(bytes)) {
    throw InputError("is mostly UTF-8, but has bytes that are not" + place + "; mend them");
  }
  const std::string encoding = guess_code_page(bytes);
  if (!encoding.empty()) {
    if (auto text = convert(bytes, encoding)) return {std::move(*text), encoding};
  }
  throw InputError("is not UTF-8" + place + ", and its encoding is in doubt; save it as UTF-8");
}

std::string with_plain_lines(std::string_view text) {
  constexpr std::string_view kMark = "\xEF\xBB\xBF";
  while (text.starts_with(kMark)) text.remove_prefix(kMark.size());
  // DOS's end-of-file mark.
  if (text.ends_with('\x1A')) text.remove_suffix(1);
  std::string plain;
  for (size_t i = 0; i < text.size(); ++i) {
    if (text.substr(i, 2) == "\r\n") continue;
    plain += text[i] == '\r' ? '\n' : text[i];
  }
  return plain;
}

}  // namespace

DecodedText decode_text(std::string_view bytes, const std::string& code_page) {
  const std::string declared = declared_encoding(bytes);
  std::optional<std::string> unicode = convert(bytes, declared.empty() ? "UTF-8" : declared);
  if (!unicode && !declared.empty()) throw InputError("starts as " + declared + " but is damaged; save it as UTF-8");
  if (unicode && declared.empty() && is_utf8_by_chance(bytes)) unicode.reset();
  if (!unicode && !code_page.empty()) {
    unicode = convert(bytes, code_page);
    if (!unicode) throw InputError("is neither UTF-8 nor " + printable(code_page) + "; save it as UTF-8");
  }
  const auto require_text = [](std::string_view text) {
    const auto is_control = [](unsigned char c) { return c < '\t' || (c > '\r' && c < ' '); };
    const std::string plain = with_plain_lines(text);
    const auto control = std::ranges::find_if(plain, is_control);
    if (control != plain.end()) throw InputError("is not text" + on_line(plain, control - plain.begin()));
  };
  require_text(unicode ? *unicode : bytes);
  DecodedText decoded = unicode ? DecodedText{std::move(*unicode), ""} : decode_code_page(bytes);
  decoded.text = with_plain_lines(decoded.text);
  return decoded;
}

void check_code_page(const std::string& name) {
  // ICU would take a name with other characters for a path, or for options.
  const auto is_plain = [](char c) { return std::isalnum(c, std::locale::classic()) || c == '-' || c == '_'; };
  if (!name.empty() && std::ranges::all_of(name, is_plain) && open_converter(name).isValid()) return;
  throw InputError("'" + printable(name) + "' is not an encoding; write one such as Windows-1250, GBK or Shift_JIS");
}

std::string printable(std::string_view text) {
  std::string result;
  for (size_t at = 0; at < text.size();) {
    const size_t start = at;
    const UChar32 character = next_character(text, at);
    const std::string_view bytes = text.substr(start, at - start);
    if (character >= 0 && u_charType(character) != U_CONTROL_CHAR) {
      result += bytes;
    } else {
      for (const unsigned char byte : bytes) result += fmt::format("\\x{:02X}", byte);
    }
  }
  return result;
}

std::string excerpt(std::string_view text, size_t characters) {
  size_t end = 0;
  for (size_t i = 0; i < characters && end < text.size(); ++i) next_character(text, end);
  std::string line(text.substr(0, end));
  std::ranges::replace_if(line, [](char c) { return c == '\n' || c == '\t'; }, ' ');
  return printable(line) + (end < text.size() ? "..." : "");
}

std::string_view trimmed(std::string_view text) {
  constexpr UChar32 kZeroWidthSpace = 0x200B;
  size_t first = text.size();
  size_t end = text.size();
  for (size_t at = 0; at < text.size();) {
    const size_t start = at;
    const UChar32 character = next_character(text, at);
    if (character == kZeroWidthSpace || u_isUWhiteSpace(character)) continue;
    first = std::min(first, start);
    end = at;
  }
  return text.substr(first, end - first);
}

std::string lower_case(std::string text) {
  for (char& c : text) {
    if (c >= 'A' && c <= 'Z') c += 'a' - 'A';
  }
  return text;
}

std::string folded(std::string_view name) {
  std::string key(name);
  if (std::ranges::none_of(name, is_high) || !convert(name, "UTF-8")) return lower_case(std::move(key));
  UErrorCode status = U_ZERO_ERROR;
  const icu::Normalizer2* composer = icu::Normalizer2::getNFCInstance(status);
  if (U_FAILURE(status)) throw std::runtime_error(std::string("ICU lacks its data: ") + u_errorName(status));
  std::string result;
  return composer->normalize(icu::UnicodeString::fromUTF8(key).foldCase(), status).toUTF8String(result);
}

}  // namespace sla2
