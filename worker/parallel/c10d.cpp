#include <netdb.h>
#include <netinet/in.h>
#include <sys/socket.h>
#include <unistd.h>

#include <torch/csrc/distributed/c10d/ProcessGroupGloo.hpp>
#include <torch/csrc/distributed/c10d/TCPStore.hpp>

#include <cerrno>
#include <chrono>
#include <system_error>
#include <vector>

#include "worker/parallel/communicator.h"

namespace sla2::parallel {
namespace {

constexpr std::chrono::minutes kConnectTimeout{5};
// A dead peer shows at once, as a closed connection. The timeout only has to outlast the slowest save.
constexpr std::chrono::hours kCollectiveTimeout{2};

class C10dCommunicator final : public Communicator {
 public:
  explicit C10dCommunicator(c10::intrusive_ptr<c10d::Backend> backend) : backend_(std::move(backend)) {}

  int rank() const override { return backend_->getRank(); }
  int size() const override { return backend_->getSize(); }

  void all_reduce(at::Tensor& tensor) override {
    std::vector<at::Tensor> tensors{tensor};
    backend_->allreduce(tensors)->wait();
  }

  void broadcast(at::Tensor& tensor) override {
    std::vector<at::Tensor> tensors{tensor};
    backend_->broadcast(tensors)->wait();
  }

 private:
  c10::intrusive_ptr<c10d::Backend> backend_;
};

struct Listener {
  int descriptor;
  uint16_t port;
};

// Left to itself, TCPStore listens on every interface, and it has no authentication.
Listener listen_on(const std::string& host) {
  const addrinfo hints{.ai_socktype = SOCK_STREAM};
  addrinfo* found = nullptr;
  if (const int error = getaddrinfo(host.c_str(), nullptr, &hints, &found); error != 0) {
    throw std::runtime_error("cannot resolve this worker's address, " + host + ": " + gai_strerror(error));
  }
  const std::unique_ptr<addrinfo, decltype(&freeaddrinfo)> address(found, freeaddrinfo);
  const int descriptor = socket(address->ai_family, SOCK_STREAM | SOCK_CLOEXEC, 0);
  // The port has the same place in an IPv4 address.
  sockaddr_in6 bound{};
  socklen_t length = sizeof(bound);
  if (descriptor < 0 || bind(descriptor, address->ai_addr, address->ai_addrlen) != 0 ||
      listen(descriptor, SOMAXCONN) != 0 ||
      getsockname(descriptor, reinterpret_cast<sockaddr*>(&bound), &length) != 0) {
    const int error = errno;
    close(descriptor);
    throw std::system_error(error, std::generic_category(), "cannot listen on " + host);
  }
  return {descriptor, ntohs(bound.sin6_port)};
}

c10::intrusive_ptr<c10d::Store> open_store(const Rendezvous& rendezvous) {
  c10d::TCPStoreOptions options{.waitWorkers = false, .timeout = kConnectTimeout};
  if (rendezvous.rank != 0) {
    const std::string address = rendezvous.await();
    const size_t colon = address.rfind(':');
    options.port = std::stoi(address.substr(colon + 1));
    return c10::make_intrusive<c10d::TCPStore>(address.substr(0, colon), options);
  }
  const Listener listener = listen_on(rendezvous.host);
  options.isServer = true;
  options.port = listener.port;
  options.masterListenFd = listener.descriptor;
  auto store = c10::make_intrusive<c10d::TCPStore>(rendezvous.host, options);
  rendezvous.announce(rendezvous.host + ":" + std::to_string(listener.port));
  return store;
}

}  // namespace

std::unique_ptr<Communicator> connect_gloo(const Rendezvous& rendezvous) {
  auto options = c10d::ProcessGroupGloo::Options::create(kConnectTimeout);
  options->devices.push_back(c10d::ProcessGroupGloo::createDeviceForHostname(rendezvous.host));
  c10::intrusive_ptr<c10d::Backend> backend =
      c10::make_intrusive<c10d::ProcessGroupGloo>(open_store(rendezvous), rendezvous.rank, rendezvous.size, options);
  backend->setTimeout(kCollectiveTimeout);
  return std::make_unique<C10dCommunicator>(std::move(backend));
}

}  // namespace sla2::parallel
