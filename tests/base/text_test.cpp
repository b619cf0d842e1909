#include "base/text.h"

#include <gmock/gmock.h>

#include <vector>

#include "base/error.h"
#include "tests/support/saved_as.h"

namespace sla2 {
namespace {

using ::testing::HasSubstr;
using testing::saved_as;
using ::testing::ThrowsMessage;

TEST(Text, EveryFormOfUnicodeGivesTheSameText) {
  for (const char* encoding : {"UTF-8", "UTF-16LE", "UTF-16BE", "UTF-32LE", "UTF-32BE"}) {
    const DecodedText decoded = decode_text(saved_as("\uFEFF猫 café 🐈\r\nruns\rfast", encoding));
    EXPECT_EQ(decoded.text, "猫 café 🐈\nruns\nfast") << encoding;
    EXPECT_EQ(decoded.guessed_encoding, "");
  }
  for (const char* unmarked : {"UTF-16LE", "UTF-16BE"})
    EXPECT_EQ(decode_text(saved_as("A café", unmarked)).text, "A café");
}

TEST(Text, CodePagesAreRecognisedInShortCaptions) {
  const std::vector<std::pair<const char*, std::vector<std::string>>> cases{
      {"CP1252",
       {"café", "A café in Zürich", "A man’s dog", "She says “hello” – slowly…", "Un garçon à la plage", "It costs 5€",
        "El niño está en la montaña", "Größe der Straße", "A 45° turn, 3×4", "A informação não é", "crème brûlée",
        "Blåbær på øya", "A sign: “naïve…”"}},
      {"GBK",
       {"一只狗", "一只猫", "海边日落", "一个女人在用手语说“你好”，背景是白色的墙。", "A dog 狗 runs", "“A café” 海边",
        "name: 测试\n"}},
      {"SHIFT_JIS", {"女性が手話で挨拶をしています。"}},
      {"EUC-KR", {"고양이가 잔디밭에서 달리고 있다"}},
      {"BIG5", {"一隻貓在草地上奔跑，背景是白色的牆。"}},
      {"CP1251", {"Кошка бежит по траве в парке"}},
  };
  for (const auto& [encoding, texts] : cases) {
    for (const std::string& text : texts) {
      SCOPED_TRACE(text);
      EXPECT_NO_THROW(EXPECT_EQ(decode_text(saved_as(text, encoding)).text, text));
    }
  }
}

TEST(Text, Utf8ThatCouldBeGbkStaysUtf8) {
  for (const char* text : {"café", "créé", "да", "αβγ", "añ×é", "Tiếng Việt", "一只猫"}) {
    EXPECT_EQ(decode_text(text).text, text);
  }
}

TEST(Text, ADoubtfulEncodingIsRefusedRatherThanMisread) {
  for (const std::string& bytes :
       {saved_as("Żółty kot biegnie przez łąkę", "CP1250"), saved_as("Příliš žluťoučký kůň běží", "CP1250"),
        saved_as("Bir kadın ağaçların arasında koşuyor", "CP1254"), saved_as("猫が走る", "SHIFT_JIS")}) {
    EXPECT_THAT([&] { decode_text(bytes); }, ThrowsMessage<InputError>(HasSubstr("in doubt"))) << printable(bytes);
  }
  EXPECT_THAT([] { decode_text("\xEF\xBB\xBF caf\xE9"); }, ThrowsMessage<InputError>(HasSubstr("damaged")));
  EXPECT_THAT([] { decode_text("\x89PNG\r\n\x1A\n"); }, ThrowsMessage<InputError>(HasSubstr("not text")));
}

TEST(Text, PrintableSpellsOutWhatIsNotText) { EXPECT_EQ(printable("é猫\xE9\x1B[0m"), R"(é猫\xE9\x1B[0m)"); }

TEST(Text, AnExcerptEndsBetweenCharacters) {
  EXPECT_EQ(excerpt("猫\né猫", 3), "猫 é...");
  EXPECT_EQ(excerpt("猫\né", 3), "猫 é");
}

TEST(Text, ANamedCodePageIsUsedForWhatIsNotUnicode) {
  EXPECT_EQ(decode_text(saved_as("똠방", "CP949"), "cp949").text, "똠방");
  EXPECT_EQ(decode_text("똠방", "cp949").text, "똠방");
  EXPECT_THAT([] { decode_text("caf\xE9", "GBK"); }, ThrowsMessage<InputError>(HasSubstr("neither UTF-8 nor GBK")));
}

TEST(Text, TrimmingKnowsUnicodesSpaces) {
  EXPECT_EQ(trimmed("\u3000\t a b\u00A0\n"), "a b");
  EXPECT_EQ(trimmed(" \u200B "), "");
}

}  // namespace
}  // namespace sla2
