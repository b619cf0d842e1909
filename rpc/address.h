#pragma once

#include <string>
#include <string_view>

namespace sla2 {

/// Where the coordinator listens, and where the other programs look for it, unless told otherwise.
inline constexpr const char* kDefaultCoordinator = "127.0.0.1:7420";

struct Address {
  /// A name or an IP address, without brackets.
  std::string host;
  int port = 0;

  /// Reads HOST:PORT or [IPV6]:PORT. Throws InputError.
  static Address parse(std::string_view text);

  std::string text() const;

  /// Names other than localhost are not looked up, and so never count.
  bool is_loopback() const;
};

}  // namespace sla2
