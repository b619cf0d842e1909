#include "common/text.h"

#include <gmock/gmock.h>
#include <iconv.h>

#include <vector>

#include "common/error.h"

namespace sla2 {
namespace {

using ::testing::HasSubstr;
using ::testing::ThrowsMessage;

// By the C library, which shares nothing with the ICU that decodes.
std::string saved_as(std::string text, const char* encoding) {
  std::string bytes(4 * text.size() + 4, '\0');
  char* in = text.data();
  char* out = bytes.data();
  size_t in_left = text.size();
  size_t out_left = bytes.size();
  iconv_t converter = iconv_open(encoding, "UTF-8");
  EXPECT_EQ(iconv(converter, &in, &in_left, &out, &out_left), 0) << text << " in " << encoding;
  iconv_close(converter);
  bytes.resize(bytes.size() - out_left);
  return bytes;
}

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
       {"一只狗", "海边日落", "一个女人在用手语说“你好”，背景是白色的墙。", "A dog 狗 runs", "“A café” 海边",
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

TEST(Text, TrimmingKnowsUnicodesSpaces) {
  EXPECT_EQ(trimmed("\u3000\t a b\u00A0\n"), "a b");
  EXPECT_EQ(trimmed(" \u200B "), "");
}

}  // namespace
}  // namespace sla2
