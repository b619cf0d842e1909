#pragma once

#include <string>
#include <string_view>

namespace sla2 {

struct DecodedText {
  /// UTF-8, with plain line feeds and no byte-order mark.
  std::string text;
  /// The code page that the bytes were taken to be in. Empty if no guess was needed.
  std::string guessed_encoding;
};

/// Decodes a text file, whatever encoding it was saved in. Throws an InputError, whose message completes
/// "the file ...", if the bytes are not text or their encoding is in doubt. Bytes that are not Unicode are read in
/// `code_page`, if one is given.
DecodedText decode_text(std::string_view bytes, const std::string& code_page = "");

/// Throws InputError unless decode_text knows the code page.
void check_code_page(const std::string& name);

/// The text with each control character, and each byte that is not valid UTF-8, spelt as \xNN.
std::string printable(std::string_view text);

/// The text on one printable line, cut with an ellipsis after that many characters.
std::string excerpt(std::string_view text, size_t characters);

/// The text without the white space at its ends, that of Unicode included.
std::string_view trimmed(std::string_view text);

/// The text with its ASCII letters in lower case.
std::string lower_case(std::string text);

/// A key under which names are equal if they differ only in letter case or in how their accents are composed.
std::string folded(std::string_view name);

}  // namespace sla2
