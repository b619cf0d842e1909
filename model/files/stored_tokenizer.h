#pragma once

#include <cstdint>
#include <filesystem>
#include <string>

// SentencePiece's model format, by the numbers of its fields. The library's own classes would bring an older protobuf.
namespace sla2::model {

/// T5's and umT5's.
inline constexpr int64_t kEndToken = 1;

/// The SentencePiece model that tokenizes as transformers does with this tokenizer.json. Throws InputError.
std::string sentencepiece_model_of(const std::filesystem::path& tokenizer_json);

/// Throws InputError unless the bytes are a SentencePiece model for a T5 with so many tokens. `place` names that.
void check_tokenizer(const std::string& bytes, int64_t vocabulary, const std::string& place);

}  // namespace sla2::model
