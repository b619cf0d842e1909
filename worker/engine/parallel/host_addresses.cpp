#include "worker/engine/parallel/host_addresses.h"

#include <ifaddrs.h>
#include <netinet/in.h>
#include <unistd.h>

#include <array>
#include <cstdlib>

#include "base/error.h"

namespace sla2::parallel {
namespace {

// Empty for what is no internet address.
std::string numeric(const sockaddr* address) {
  std::array<char, NI_MAXHOST> text{};
  if (address != nullptr)
    getnameinfo(address, sizeof(sockaddr_in6), text.data(), text.size(), nullptr, 0, NI_NUMERICHOST);
  return text.data();
}

}  // namespace

Addresses resolve(const std::string& host) {
  const addrinfo hints{.ai_socktype = SOCK_STREAM};
  addrinfo* found = nullptr;
  if (const int error = getaddrinfo(host.c_str(), nullptr, &hints, &found); error != 0) {
    throw std::runtime_error("cannot resolve this machine's address, " + host + ": " + gai_strerror(error));
  }
  return {found, freeaddrinfo};
}

std::string interface_of(const std::string& host) {
  const std::string address = numeric(resolve(host)->ai_addr);
  ifaddrs* first = nullptr;
  if (getifaddrs(&first) != 0) return {};
  const std::unique_ptr<ifaddrs, decltype(&freeifaddrs)> interfaces(first, freeifaddrs);
  for (const ifaddrs* entry = first; entry != nullptr; entry = entry->ifa_next) {
    if (numeric(entry->ifa_addr) == address) return entry->ifa_name;
  }
  return {};
}

std::string outward_address() {
  if (const char* given = std::getenv("SLA2_HOST")) return given;
  std::array<char, NI_MAXHOST> name{};
  gethostname(name.data(), name.size() - 1);
  const Addresses addresses = resolve(name.data());
  // Debian's /etc/hosts gives a machine's own name the address 127.0.1.1.
  for (const addrinfo* entry = addresses.get(); entry != nullptr; entry = entry->ai_next) {
    std::string address = numeric(entry->ai_addr);
    if (!address.starts_with("127.") && address != "::1" && !address.starts_with("fe80:")) return address;
  }
  throw InputError(std::string(name.data()) +
                   " has no address that other machines can reach; give one in the variable SLA2_HOST");
}

}  // namespace sla2::parallel
