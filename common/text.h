#pragma once

#include <string>
#include <string_view>

namespace sla2 {

struct DecodedText {
  /// UTF-8, with plain line feeds and no byte-order mark.
  std::string text;
  /// The code page that the bytes were taken to be in. Empty for Unicode, which needs no guess.
  std::string guessed_encoding;
};

/// Decodes a text file, whatever encoding it was saved in. Throws an InputError, whose message completes
/// "the file ...", if the bytes are not text or their encoding is in doubt.
DecodedText decode_text(std::string_view bytes);

/// The text with each control character, and each byte that is not valid UTF-8, spelt as \xNN.
std::string printable(std::string_view text);

/// The text without the white space at its ends, that of Unicode included.
std::string_view trimmed(std::string_view text);

/// The text with its ASCII letters in lower case.
std::string lower_case(std::string text);

}  // namespace sla2
