#include "rpc/address.h"

#include <gmock/gmock.h>

#include "base/error.h"
#include "coordinator/server.h"

namespace sla2::coordinator {
namespace {

using ::testing::ElementsAre;

TEST(Address, IsReadStrictly) {
  for (const char* text : {"127.0.0.1:0", "[::1]:65535", "node-1.example:80"}) {
    EXPECT_EQ(Address::parse(text).text(), text);
  }
  for (const char* text : {"", "7420", ":80", "a:", "a:-1", "a:65536", "a:8x", "::1:80", "http://a:80", "a,b:80"}) {
    EXPECT_THROW(Address::parse(text), InputError) << text;
  }
}

TEST(Address, BeyondLoopbackNeedsInsecure) {
  std::vector<std::string> refused;
  for (const char* host : {"127.0.0.1", "127.8.0.1", "::1", "localhost", "0.0.0.0", "::", "192.0.2.1", "127.example"}) {
    EXPECT_NO_THROW(check_exposure({.listen = {host, 1}, .insecure = true, .policy = {.storage = {"/data"}}}));
    try {
      check_exposure({.listen = {host, 1}});
    } catch (const InputError&) {
      refused.emplace_back(host);
    }
  }
  EXPECT_THAT(refused, ElementsAre("0.0.0.0", "::", "192.0.2.1", "127.example"));
}

}  // namespace
}  // namespace sla2::coordinator
