#pragma once

#include <gtest/gtest.h>
#include <iconv.h>

#include <string>

namespace sla2::testing {

/// UTF-8 text in another encoding, by the C library, which shares nothing with the ICU that decodes.
inline std::string saved_as(std::string text, const char* encoding) {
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

}  // namespace sla2::testing
