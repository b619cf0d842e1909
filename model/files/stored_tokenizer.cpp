#include "model/files/stored_tokenizer.h"

#include <fmt/core.h>
#include <google/protobuf/stubs/strutil.h>
#include <google/protobuf/unknown_field_set.h>

#include <bit>
#include <nlohmann/json.hpp>
#include <set>

#include "base/error.h"
#include "base/files.h"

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

}  // namespace

std::string sentencepiece_model_of(const std::filesystem::path& tokenizer_json) {
  try {
    return convert(Json::parse(read_file(tokenizer_json)));
  } catch (const std::exception& error) {
    throw InputError(fmt::format("cannot read the tokenizer {}: {}", tokenizer_json.string(), error.what()));
  }
}

void check_tokenizer(const std::string& bytes, int64_t vocabulary, const std::string& place) {
  Fields fields;
  int64_t pieces = 0;
  bool has_end = false;
  const bool is_whole = fields.ParseFromString(bytes);
  for (int index = 0; index < fields.field_count(); ++index) {
    const google::protobuf::UnknownField& field = fields.field(index);
    if (field.number() != kPieces || field.type() != google::protobuf::UnknownField::TYPE_LENGTH_DELIMITED) continue;
    if (pieces++ == kEndToken) has_end = field.length_delimited().find("</s>") != std::string::npos;
  }
  if (!is_whole || pieces == 0)
    throw InputError(fmt::format("the tokenizer of {} is not a SentencePiece model", place));
  if (pieces > vocabulary || !has_end) throw InputError(fmt::format("the tokenizer of {} is another model's", place));
}

}  // namespace sla2::model
