#include "rpc/address.h"

#include <arpa/inet.h>
#include <fmt/core.h>

#include <algorithm>
#include <cctype>
#include <charconv>
#include <cstdint>

#include "base/error.h"

namespace sla2 {

Address Address::parse(std::string_view text) {
  const auto refuse = [&](std::string_view cause) {
    return InputError(fmt::format("'{}' is not an address such as {}: {}", text, kDefaultCoordinator, cause));
  };
  const size_t colon = text.rfind(':');
  if (colon == std::string_view::npos) throw refuse("it has no port");

  const std::string_view digits = text.substr(colon + 1);
  uint16_t port = 0;
  const auto [end, error] = std::from_chars(digits.begin(), digits.end(), port);
  if (error != std::errc() || end != digits.end()) throw refuse("the port must be a number from 0 to 65535");

  std::string_view host = text.substr(0, colon);
  const bool bracketed = host.starts_with('[') && host.ends_with(']');
  if (bracketed) host = host.substr(1, host.size() - 2);
  if (host.empty()) throw refuse("it has no host");
  const std::string_view punctuation = bracketed ? ":.%" : ".-_";
  const auto allowed = [&](unsigned char c) {
    return std::isalnum(c) || punctuation.find(c) != std::string_view::npos;
  };
  if (!std::ranges::all_of(host, allowed)) {
    throw refuse("the host must be a name, an IPv4 address or an IPv6 address in brackets");
  }
  return {std::string(host), port};
}

std::string Address::text() const {
  return host.find(':') == std::string::npos ? fmt::format("{}:{}", host, port) : fmt::format("[{}]:{}", host, port);
}

bool Address::is_loopback() const {
  in_addr v4{};
  if (inet_pton(AF_INET, host.c_str(), &v4) == 1) return ntohl(v4.s_addr) >> IN_CLASSA_NSHIFT == IN_LOOPBACKNET;
  in6_addr v6{};
  if (inet_pton(AF_INET6, host.c_str(), &v6) == 1) return IN6_IS_ADDR_LOOPBACK(&v6);
  return host == "localhost";
}

}  // namespace sla2
