#include <fmt/format.h>

#include <array>
#include <cstdlib>
#include <nlohmann/json.hpp>
#include <random>
#include <set>

#include "base/files.h"
#include "model/files/pth_archive.h"
#include "model/files/safetensors_header.h"
#include "model/spec/grid.h"
#include "model/wan/caption.h"
#include "tests/model/references.h"

namespace sla2::model {
namespace {

TEST(Grid, IsReadStrictly) {
  EXPECT_EQ(parse_grid("21x30x52").tokens(), 32760);
  EXPECT_EQ(format_grid(parse_grid("1x64x64")), "1x64x64");
  for (const char* text : {"", "64x64", "1x64x", "1x0x4", "-1x2x2", "1x2x3x4", "1x2x3 ", "1x2x99999999999999999999"}) {
    EXPECT_THAT([&] { parse_grid(text); }, is_refused_with("not a grid")) << text;
  }
}

TEST(Caption, IsCleanedAsWanPipelineDoes) {
  const nlohmann::json cases = nlohmann::json::parse(read_file(reference("captions.json")));
  ASSERT_GT(cases.size(), 1000);
  for (const auto& [caption, cleaned] : cases.items()) {
    EXPECT_EQ(clean_caption(caption), cleaned.get<std::string>()) << nlohmann::json(caption).dump(-1, ' ', true);
  }
}

TEST(SafetensorsHeader, EachFaultIsNamed) {
  const auto fault = [](const std::string& header, size_t data_bytes, const std::string& part) {
    const std::string file = char(header.size()) + std::string(7, '\0') + header + std::string(data_bytes, '\0');
    EXPECT_THAT([&] { parse_safetensors(file); }, ::testing::ThrowsMessage<FormatError>(::testing::HasSubstr(part)));
  };
  const std::string entry = R"({"dtype":"F32","shape":[2],"data_offsets":[0,8]})";
  fault(R"({"a":)" + entry + "}", 9, "1 bytes after its last tensor");
  fault(R"({"a":)" + entry + R"(,"b":)" + entry + "}", 16, "overlap");
  fault(R"({"a":)" + entry + R"(,"a":)" + entry + "}", 8, "twice");
  fault(R"({"a":{"dtype":"F32","shape":[3],"data_offsets":[0,8]}})", 8, "does not match its shape");
  fault(R"({"a":{"dtype":"F32","shape":[-2],"data_offsets":[0,8]}})", 8, "whole numbers");
  fault(R"({"a":{"dtype":"F32","shape":[4294967296,4294967296],"data_offsets":[0,0]}})", 0, "impossible shape");
  fault(R"({"a":{"dtype":"F4","shape":[2],"data_offsets":[0,1]}})", 1, "'F4' is not supported");
  fault(R"({"__metadata__":{"steps":3}})", 0, "table of strings");
  fault(R"({"a":)" + std::string(16, '['), 0, "nested");
  fault(R"({"a":)", 0, "not valid JSON");
}

// Overwrites, copies, inserts, removes or cuts off a few bytes. Most edits keep the length, since a file whose parts
// have moved is refused at once.
void mutate(std::string& file, std::mt19937_64& random) {
  constexpr std::string_view kTelling("\x00\x01\x7f\x80\xff-0129[]{},\"(tRQhq", 22);
  const size_t place = random() % file.size();
  const size_t length = std::min<size_t>(1 + random() % 8, file.size() - place);
  const uint64_t choice = random() % 32;
  if (choice == 0) {
    file.resize(place + 1);
  } else if (choice == 1) {
    file.insert(place, length, char(random()));
  } else if (choice == 2) {
    file.erase(place + 1, length);
  } else if (choice < 8) {
    file.replace(place, length, file.substr(random() % (file.size() - length + 1), length));
  } else if (choice < 12) {
    file.replace(place, length, length, '\xff');
  } else {
    file[place] = choice < 22 ? kTelling[random() % kTelling.size()] : char(uint8_t(file[place]) ^ 1U << random() % 8);
  }
}

// Checks the bounds by a sum of its own, in a type that cannot overflow.
void expect_inside(const StoredTensor& tensor, size_t file_bytes) {
  ASSERT_EQ(tensor.shape.size(), tensor.strides.size());
  ASSERT_GE(tensor.offset, 0);
  ASSERT_LE(static_cast<long double>(tensor.offset) + tensor.bytes, file_bytes);
  long double elements = 1;
  for (size_t axis = 0; axis < tensor.shape.size(); ++axis) {
    ASSERT_GE(std::min(tensor.shape[axis], tensor.strides[axis]), 0);
    elements += static_cast<long double>(tensor.shape[axis] - 1) * tensor.strides[axis];
  }
  if (std::ranges::count(tensor.shape, 0) == 0) {
    ASSERT_LE(elements * element_size(tensor.type), tensor.bytes);
  }
}

// A damaged file must be refused with a FormatError, or give tensors that lie inside it.
void fuzz(TensorIndex (*parse)(std::string_view), const std::string& name) {
  const char* const asked = std::getenv("SLA2_FUZZ_RUNS");
  const int64_t runs = asked == nullptr ? 4000 : std::stoll(asked);
  const std::string original = read_file(reference(name));
  int64_t accepted = 0;
  for (int64_t run = 0; run < runs; ++run) {
    std::mt19937_64 random(run);
    std::string file = original;
    for (uint64_t edits = 1 + random() % 3; edits > 0; --edits) mutate(file, random);
    TensorIndex index;
    try {
      index = parse(file);
    } catch (const FormatError&) {
      continue;
    }
    ++accepted;
    for (const auto& [key, tensor] : index.tensors) {
      ASSERT_NO_FATAL_FAILURE(expect_inside(tensor, file.size())) << "run " << run;
    }
  }
  EXPECT_GT(accepted, runs / 20);
  EXPECT_LT(accepted, runs - runs / 20);
}

TEST(Fuzz, Safetensors) { fuzz(parse_safetensors, "pth/expected.safetensors"); }
TEST(Fuzz, Pth) { fuzz(parse_pth, "pth/protocol-2.pth"); }
TEST(Fuzz, PthOfANewerProtocol) { fuzz(parse_pth, "pth/protocol-4.pth"); }

}  // namespace
}  // namespace sla2::model
