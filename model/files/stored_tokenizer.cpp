#include "model/files/stored_tokenizer.h"

#include <fmt/core.h>
#include <google/protobuf/io/coded_stream.h>
#include <google/protobuf/stubs/strutil.h>
#include <google/protobuf/unknown_field_set.h>

#include <algorithm>
#include <bit>
#include <nlohmann/json.hpp>
#include <optional>
#include <set>

#include "base/error.h"
#include "model/files/bounded_json.h"

namespace sla2::model {
namespace {

using Fields = google::protobuf::UnknownFieldSet;
using Json = nlohmann::json;

constexpr int kPieces = 1;
constexpr int kTrainer = 2;
constexpr int kNormalizer = 3;
// Of a piece.
constexpr int kText = 1;
constexpr int kScore = 2;
constexpr int kType = 3;
constexpr uint64_t kNormal = 1;
constexpr uint64_t kUnknown = 2;
constexpr uint64_t kControl = 3;
constexpr uint64_t kByte = 6;
// Of the trainer.
constexpr int kByteFallback = 35;
// Of the normalizer.
constexpr int kCharacterMap = 2;

void add_message(Fields& fields, int number, const Fields& message) {
  message.SerializeToString(fields.AddLengthDelimited(number));
}

std::string character_map(const Json& normalizer) {
  if (normalizer.is_null()) return "";
  std::string map;
  const std::string type = normalizer.at("type");
  if (type == "Sequence") {
    for (const Json& step : normalizer.at("normalizers")) map += character_map(step);
  } else if (type == "Precompiled") {
    if (!google::protobuf::Base64Unescape(normalizer.at("precompiled_charsmap").get<std::string>(), &map))
      throw InputError("its character map is damaged");
    // T5's other two steps tidy white space, as SentencePiece does anyway.
  } else if (type != "Replace" && type != "Strip") {
    throw InputError("it has a normalizer that T5's lacks: " + type);
  }
  return map;
}

std::string convert(const Json& json) {
  const Json& model = json.at("model");
  if (model.value("type", "Unigram") != "Unigram") throw InputError("it is no Unigram tokenizer, as T5's is");
  std::set<int64_t> special;
  for (const Json& token : json.value("added_tokens", Json::array())) special.insert(token.at("id").get<int64_t>());
  const bool has_bytes = model.value("byte_fallback", false);
  Fields fields;
  int64_t id = 0;
  for (const Json& entry : model.at("vocab")) {
    const std::string text = entry.at(0);
    const bool is_byte = has_bytes && text.size() == 6 && text.starts_with("<0x");
    Fields piece;
    piece.AddLengthDelimited(kText, text);
    piece.AddFixed32(kScore, std::bit_cast<uint32_t>(entry.at(1).get<float>()));
    piece.AddVarint(kType, id == model.at("unk_id") ? kUnknown
                           : special.contains(id)   ? kControl
                           : is_byte                ? kByte
                                                    : kNormal);
    add_message(fields, kPieces, piece);
    ++id;
  }
  Fields trainer;
  trainer.AddVarint(kByteFallback, has_bytes ? 1 : 0);
  add_message(fields, kTrainer, trainer);
  Fields normalizer;
  normalizer.AddLengthDelimited(kCharacterMap, character_map(json.value("normalizer", Json())));
  add_message(fields, kNormalizer, normalizer);
  std::string bytes;
  fields.SerializeToString(&bytes);
  return bytes;
}

struct Piece {
  std::string text;
  uint64_t type = kNormal;
};

std::optional<Piece> parse_piece(const std::string& bytes) {
  // SentencePiece's own are a thousandth of this.
  constexpr size_t kLongestPiece = 16384;
  Fields fields;
  if (bytes.size() > kLongestPiece || !fields.ParseFromString(bytes)) return std::nullopt;
  Piece piece;
  for (int index = 0; index < fields.field_count(); ++index) {
    using Field = google::protobuf::UnknownField;
    const Field& field = fields.field(index);
    if (field.number() == kText && field.type() == Field::TYPE_LENGTH_DELIMITED) piece.text = field.length_delimited();
    if (field.number() == kType && field.type() == Field::TYPE_VARINT) piece.type = field.varint();
  }
  return piece.text.empty() ? std::nullopt : std::optional(piece);
}

// One more than `most` at most, and none if they are damaged. Each of a model's own fields is a message.
std::vector<Piece> parse_pieces(const std::string& bytes, int64_t most) {
  constexpr uint32_t kWireTypes = 8;
  constexpr uint32_t kMessage = 2;
  google::protobuf::io::CodedInputStream input(reinterpret_cast<const uint8_t*>(bytes.data()),
                                               static_cast<int>(bytes.size()));
  std::vector<Piece> pieces;
  while (input.CurrentPosition() < std::ssize(bytes) && std::ssize(pieces) <= most) {
    const uint32_t tag = input.ReadTag();
    int size = 0;
    std::string message;
    if (tag % kWireTypes != kMessage || !input.ReadVarintSizeAsInt(&size) || !input.ReadString(&message, size))
      return {};
    if (tag / kWireTypes != kPieces) continue;
    std::optional<Piece> piece = parse_piece(message);
    if (!piece) return {};
    pieces.push_back(*std::move(piece));
  }
  return pieces;
}

}  // namespace

std::string sentencepiece_model_of(const std::filesystem::path& tokenizer_json) {
  const Json json = read_bounded_object(tokenizer_json, kTokenizerLimits);
  try {
    return convert(json);
  } catch (const std::exception& error) {
    throw InputError(fmt::format("cannot read the tokenizer {}: {}", tokenizer_json.string(), error.what()));
  }
}

void check_tokenizer(const std::string& bytes, int64_t vocabulary, const std::string& place) {
  const std::vector<Piece> pieces = parse_pieces(bytes, vocabulary);
  if (pieces.empty()) throw InputError(fmt::format("the tokenizer of {} is not a SentencePiece model", place));
  if (std::ssize(pieces) > vocabulary || std::ssize(pieces) <= kEndToken || pieces[kEndToken].text != "</s>")
    throw InputError(fmt::format("the tokenizer of {} is another model's", place));
  // SentencePiece would refuse these, but only in the engine.
  std::set<std::string_view> texts;
  const auto is_repeated = [&](const Piece& piece) {
    return piece.type == kNormal && !texts.insert(piece.text).second;
  };
  if (std::ranges::count(pieces, kUnknown, &Piece::type) != 1 || std::ranges::any_of(pieces, is_repeated))
    throw InputError(
        fmt::format("the tokenizer of {} repeats a piece, or has not exactly one for unknown text", place));
}

}  // namespace sla2::model
