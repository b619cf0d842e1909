#include "job/spec/setting_values.h"

#include <fmt/format.h>

#include <algorithm>
#include <charconv>
#include <cmath>
#include <cstdlib>
#include <limits>
#include <optional>

#include "base/error.h"
#include "base/object_address.h"
#include "base/text.h"
#include "job/spec/shape.h"
#include "model/files/hub_cache.h"

namespace sla2::settings {
namespace {

namespace fs = std::filesystem;
using v1::Rule;

template <typename Number>
std::optional<Number> whole_text_as(const std::string& text) {
  Number number{};
  const auto [end, error] = std::from_chars(text.data(), text.data() + text.size(), number);
  return error == std::errc() && end == text.data() + text.size() ? std::optional(number) : std::nullopt;
}

// YAML allows +5 and 10_000, and std::from_chars does not.
std::string bare_digits(std::string text) {
  if (text.starts_with('+')) text.erase(0, 1);
  if (text.find('_') > 0) std::erase(text, '_');
  return text;
}

std::string number_fix(const Field& field, const std::string& text) {
  if (text.find(',') != std::string::npos) {
    return field.is_repeated() ? "; write decimals with a point, and a list in brackets, as in [a, b]"
                               : "; write decimals with a point, and thousands with no comma";
  }
  if (text.ends_with('%') && rule_of(field).kind() != Rule::KIND_SHARE) return "; this key takes no percentage";
  double number = 0;
  const auto [end, error] = std::from_chars(text.data(), text.data() + text.size(), number);
  if (error != std::errc() || !std::isfinite(number)) return "; write a finite one";
  return fmt::format("; did you mean {}?", std::string(text.data(), end));
}

double parse_number(const Field& field, const std::string& text) {
  std::string digits = bare_digits(text);
  // Shifting the exponent gives exactly the double that 0.97 gives, which dividing by 100 need not.
  if (digits.ends_with('%') && rule_of(field).kind() == Rule::KIND_SHARE) {
    digits.pop_back();
    digits = std::string(trimmed(digits)) + "e-2";
  }
  const std::optional<double> number = whole_text_as<double>(digits);
  if (!number || !std::isfinite(*number)) throw InputError("'" + text + "' is not a number" + number_fix(field, text));
  return *number == 0 ? 0.0 : *number;
}

void check_number(const Rule& rule, double number) {
  if (!std::isfinite(number)) throw InputError(fmt::format("{} is not a finite number", number));
  if (rule.has_min() && number < rule.min()) {
    throw InputError(fmt::format("{} is too small; the least is {}", number, rule.min()));
  }
  if (!rule.has_max() || number <= rule.max()) return;
  if (rule.kind() == Rule::KIND_SHARE && number > 1 && number / 100 <= rule.max()) {
    throw InputError(fmt::format("{0} is more than the whole; write {1:g} or {0}%", number, number / 100));
  }
  throw InputError(fmt::format("{} is too large; the most is {}", number, rule.max()));
}

template <typename Integer>
Integer parse_integer(const Field& field, const std::string& text) {
  if (const auto exact = whole_text_as<Integer>(bare_digits(text))) return *exact;
  const double number = parse_number(field, text);
  if (number != std::floor(number)) throw InputError(text + " is not a whole number");
  // Where a point groups thousands, 1.000 is a thousand.
  if (text.ends_with(".000")) throw InputError(text + " can be read in two ways; write it without the point");
  // The key's own limits come before those of its type.
  check_number(rule_of(field), number);
  using Limits = std::numeric_limits<Integer>;
  if (number < static_cast<double>(Limits::min()))
    throw InputError(fmt::format("{} is too small; the least is {}", text, Limits::min()));
  if (number >= std::ldexp(1.0, Limits::digits))
    throw InputError(fmt::format("{} is too large; the most is {}", text, Limits::max()));
  constexpr double kLargestExact = 0x1p53;
  if (number > kLargestExact) throw InputError(text + " may not be exact; write out its digits");
  return static_cast<Integer>(number);
}

bool parse_switch(const std::string& text) {
  const std::string word = lower_case(text);
  if (word == "true" || word == "yes" || word == "on") return true;
  if (word == "false" || word == "no" || word == "off") return false;
  throw InputError("'" + text + "' is neither true nor false");
}

void check_word(const Field& field, const std::string& word) {
  const std::vector<std::string> words = words_of(field);
  if (std::ranges::count(words, word) > 0) return;
  throw InputError(fmt::format("this version does not support '{}'; write {}{}", word,
                               words.size() > 1 ? "one of " : "", fmt::join(words, ", ")));
}

std::string parse_word(const Field& field, const std::string& text) {
  std::string word = lower_case(text);
  std::ranges::replace(word, '-', '_');
  check_word(field, word);
  return word;
}

std::string parse_path(const Rule& rule, std::string text, const fs::path& folder) {
  if (has_scheme(text)) return text.substr(0, text.size() - (text.ends_with('/') && !text.ends_with("//") ? 1 : 0));
  if (text.empty() || text == rule.word() || folder.empty()) return text;
  const char* home = std::getenv("HOME");
  if (home != nullptr && text.starts_with("~/")) text.replace(0, 1, home);
  fs::path path = (folder / text).lexically_normal();
  if (!path.has_filename()) path = path.parent_path();
  std::error_code ignored;
  if (lower_case(text) == rule.word() && !fs::exists(path, ignored)) return rule.word();
  const bool is_name = rule.kind() == Rule::KIND_PATH_OR_NAME && is_hub_name(text) && !fs::exists(path, ignored);
  return is_name ? text : path.string();
}

std::string parse_string(const Rule& rule, const std::string& text, const fs::path& folder) {
  if (rule.kind() == Rule::KIND_PATH || rule.kind() == Rule::KIND_PATH_OR_NAME) return parse_path(rule, text, folder);
  if (rule.kind() != Rule::KIND_SIZE) return text;
  const Shape shape = parse_size(text);
  return fmt::format("{}x{}", shape.width, shape.height);
}

void check_string(const Rule& rule, const std::string& text) {
  constexpr size_t kMaxBytes = 4096;
  if (text.empty()) throw InputError("the value is empty");
  if (text.size() > kMaxBytes) throw InputError(fmt::format("the value is longer than {} bytes", kMaxBytes));
  if (printable(text) != text) throw InputError("'" + printable(text) + "' holds a control character, or is not UTF-8");
  if (rule.kind() == Rule::KIND_SIZE) parse_size(text);
  const bool may_be_name = rule.kind() == Rule::KIND_PATH_OR_NAME;
  if (may_be_name && (text == rule.word() || is_hub_name(text))) return;
  if ((!may_be_name && rule.kind() != Rule::KIND_PATH) || text.starts_with('/')) return;
  if (!has_scheme(text))
    throw InputError("'" + text + "' is relative, and there is no job file to start from; give the whole path");
  if (!rule.may_be_remote()) throw InputError("this key takes a path, and no address");
  check_address(text);
}

}  // namespace

Value parse_value(const Field& field, const std::string& text, const fs::path& folder) {
  const std::string word(trimmed(text));
  switch (field.cpp_type()) {
    case Field::CPPTYPE_BOOL:
      return parse_switch(word);
    case Field::CPPTYPE_INT32:
      return parse_integer<int32_t>(field, word);
    case Field::CPPTYPE_UINT64:
      return parse_integer<uint64_t>(field, word);
    case Field::CPPTYPE_DOUBLE:
      return parse_number(field, word);
    case Field::CPPTYPE_ENUM:
      return parse_word(field, word);
    default:
      return parse_string(rule_of(field), text, folder);
  }
}

void check_value(const Field& field, const Value& value) {
  if (field.enum_type() != nullptr) {
    check_word(field, std::get<std::string>(value));
  } else if (const auto* text = std::get_if<std::string>(&value)) {
    check_string(rule_of(field), *text);
  } else if (const auto* number = std::get_if<double>(&value)) {
    check_number(rule_of(field), *number);
  } else if (const auto* integer = std::get_if<int32_t>(&value)) {
    check_number(rule_of(field), *integer);
  }
}

}  // namespace sla2::settings
