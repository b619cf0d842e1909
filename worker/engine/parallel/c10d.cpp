#include <netdb.h>
#include <netinet/in.h>
#include <sys/socket.h>
#include <unistd.h>

#include <torch/csrc/distributed/c10d/PrefixStore.hpp>
#include <torch/csrc/distributed/c10d/ProcessGroupGloo.hpp>
#include <torch/csrc/distributed/c10d/TCPStore.hpp>

#include <cerrno>
#include <chrono>
#include <system_error>
#include <vector>

#include "worker/engine/device/module.h"
#include "worker/engine/device/peer_waits.h"
#include "worker/engine/parallel/communicator.h"
#include "worker/engine/parallel/host_addresses.h"

namespace sla2::parallel {
namespace {

constexpr std::chrono::minutes kConnectTimeout{5};
// For the host's collectives. A dead peer shows at once, as a closed connection, and a rank may wait for as long as
// another's whole task takes.
constexpr std::chrono::hours kHostTimeout{24};

Wait wait_for(const at::Tensor& tensor, c10::intrusive_ptr<c10d::Work> work) {
  return [where = tensor.device(), work = std::move(work)] { device::wait_for_peers(where, [&] { work->wait(); }); };
}

class C10dCommunicator final : public Communicator {
 public:
  C10dCommunicator(c10::intrusive_ptr<c10d::Store> store, const Rendezvous& place)
      : store_(std::move(store)),
        rank_(place.rank),
        size_(place.size),
        host_(place.host),
        device_(place.device),
        gpu_timeout_(place.gpu_timeout) {}

  int rank() const override { return rank_; }
  int size() const override { return size_; }

  Wait start_all_reduce(at::Tensor tensor) override {
    std::vector<at::Tensor> tensors{tensor};
    return wait_for(tensor, backend_for(tensor).allreduce(tensors));
  }

  Wait start_broadcast(at::Tensor tensor) override {
    std::vector<at::Tensor> tensors{tensor};
    return wait_for(tensor, backend_for(tensor).broadcast(tensors));
  }

  Wait start_all_gather(at::Tensor whole, at::Tensor part) override {
    return wait_for(part, backend_for(part).all_gather_single(whole, part));
  }

  Wait start_reduce_scatter(at::Tensor part, at::Tensor whole) override {
    return wait_for(part, backend_for(part).reduce_scatter_single(part, whole));
  }

  Wait start_all_to_all(at::Tensor received, std::vector<int64_t> received_counts, at::Tensor sent,
                        std::vector<int64_t> sent_counts) override {
    return wait_for(sent, backend_for(sent).all_to_all_single(received, sent, received_counts, sent_counts));
  }

 private:
  std::unique_ptr<Communicator> make_group(int number, int place, int size) override {
    const std::string name = "split-" + std::to_string(++splits_) + "-" + std::to_string(number);
    return std::make_unique<C10dCommunicator>(
        keys_of(name),
        Rendezvous{.rank = place, .size = size, .host = host_, .device = device_, .gpu_timeout = gpu_timeout_});
  }

  c10::intrusive_ptr<c10d::Store> keys_of(const std::string& user) const {
    return c10::make_intrusive<c10d::PrefixStore>(user, store_);
  }

  c10d::Backend& backend_for(const at::Tensor& tensor) { return tensor.is_cpu() ? gloo() : nccl(); }

  c10d::Backend& gloo() {
    if (gloo_) return *gloo_;
    auto options = c10d::ProcessGroupGloo::Options::create(kConnectTimeout);
    options->devices.push_back(c10d::ProcessGroupGloo::createDeviceForHostname(host_));
    gloo_ = c10::make_intrusive<c10d::ProcessGroupGloo>(keys_of("gloo"), rank_, size_, options);
    gloo_->setTimeout(kHostTimeout);
    return *gloo_;
  }

  c10d::Backend& nccl() {
    if (nccl_) return *nccl_;
    // Left to itself, NCCL may pick an interface that the other ranks cannot reach.
    if (const std::string name = interface_of(host_); !name.empty()) {
      setenv("NCCL_SOCKET_IFNAME", ("=" + name).c_str(), /*replace=*/0);
    }
    nccl_ = device::gpu_module().make_nccl({keys_of("nccl"), rank_, size_, device_, gpu_timeout_});
    return *nccl_;
  }

  c10::intrusive_ptr<c10d::Store> store_;
  int rank_;
  int size_;
  std::string host_;
  at::Device device_;
  std::chrono::seconds gpu_timeout_;
  int splits_ = 0;
  c10::intrusive_ptr<c10d::Backend> gloo_;
  c10::intrusive_ptr<c10d::Backend> nccl_;
};

struct Listener {
  int descriptor;
  uint16_t port;
};

// Left to itself, TCPStore listens on every interface, and it has no authentication.
Listener listen_on(const std::string& host) {
  const Addresses address = resolve(host);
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

std::unique_ptr<Communicator> connect_c10d(const Rendezvous& rendezvous) {
  const c10::intrusive_ptr<c10d::Store> store = open_store(rendezvous);
  // A rank may come to a group's first collective long before another.
  store->setTimeout(kHostTimeout);
  return std::make_unique<C10dCommunicator>(store, rendezvous);
}

}  // namespace sla2::parallel
