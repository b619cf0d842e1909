#pragma once

#include <netdb.h>

#include <memory>
#include <string>

namespace sla2::parallel {

using Addresses = std::unique_ptr<addrinfo, decltype(&freeaddrinfo)>;

/// The addresses of a name of this machine. Throws if it has none.
Addresses resolve(const std::string& host);

/// The network interface that has the host's address, or nothing.
std::string interface_of(const std::string& host);

/// The address at which other machines reach this one: SLA2_HOST, or else the first of its name that is not loopback.
/// Throws InputError if there is none.
std::string outward_address();

}  // namespace sla2::parallel
