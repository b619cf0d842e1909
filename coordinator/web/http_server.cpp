#include "coordinator/web/http_server.h"

#include <fmt/core.h>
#include <microhttpd.h>
#include <netdb.h>

#include <condition_variable>
#include <mutex>
#include <utility>
#include <vector>

#include "base/error.h"
#include "base/text.h"

namespace sla2::coordinator::web {
namespace {

constexpr int kMostConnections = 1024;
/// Generous, since a proxy is one address.
constexpr int kMostFromOneAddress = 256;
constexpr int kMostSilentSeconds = 30;
constexpr int kMostHeaderBytes = 32 * 1024;
constexpr size_t kMostBodyBytes = 16 * 1024;
/// A longer body gets no answer: libmicrohttpd cannot give one before it has read all.
constexpr size_t kMostBytesReadInVain = 1024 * 1024;
constexpr const char* kTls12AndLater = "NORMAL:-VERS-TLS1.0:-VERS-TLS1.1";

struct Exchange {
  Request request;
  size_t body_bytes = 0;
  std::optional<Response> response;
};

std::map<std::string, std::string> headers_of(MHD_Connection* connection) {
  using Headers = std::map<std::string, std::string>;
  const auto add = [](void* found, MHD_ValueKind, const char* name, const char* value) {
    static_cast<Headers*>(found)->emplace(lower_case(name), value != nullptr ? value : "");
    return MHD_YES;
  };
  Headers headers;
  MHD_get_connection_values(connection, MHD_HEADER_KIND, add, &headers);
  return headers;
}

}  // namespace

std::string Request::header(const std::string& name) const {
  const auto found = headers.find(name);
  return found == headers.end() ? "" : found->second;
}

class HttpServer::Daemon {
 public:
  Daemon(Address listen, const std::optional<Tls>& tls, std::map<std::string, std::string> headers, Handler handler)
      : address_(std::move(listen)), headers_(std::move(headers)), handler_(std::move(handler)) {
    const addrinfo hints{.ai_socktype = SOCK_STREAM};
    addrinfo* found = nullptr;
    if (getaddrinfo(address_.host.c_str(), std::to_string(address_.port).c_str(), &hints, &found) == 0) {
      daemon_ = start(*found, tls);
      freeaddrinfo(found);
    }
    if (daemon_ == nullptr) {
      throw InputError(fmt::format(
          "cannot serve the web page on {}: the port is in use, or the host is not this machine", address_.text()));
    }
    if (address_.port == 0) address_.port = MHD_get_daemon_info(daemon_, MHD_DAEMON_INFO_BIND_PORT)->port;
  }

  /// libmicrohttpd aborts if it is stopped with a connection suspended.
  ~Daemon() {
    std::unique_lock lock(mutex_);
    is_closing_ = true;
    replied_.wait(lock, [&] { return suspended_ == 0; });
    lock.unlock();
    MHD_stop_daemon(daemon_);
  }

  const Address& address() const { return address_; }

 private:
  MHD_Daemon* start(const addrinfo& where, const std::optional<Tls>& tls) {
    // select() could not take the descriptors of a coordinator with a thousand workers.
    unsigned flags = MHD_USE_POLL_INTERNAL_THREAD | MHD_ALLOW_SUSPEND_RESUME;
    if (where.ai_family == AF_INET6) flags |= MHD_USE_DUAL_STACK;
    std::vector<MHD_OptionItem> options{{MHD_OPTION_SOCK_ADDR, 0, where.ai_addr},
                                        {MHD_OPTION_CONNECTION_LIMIT, kMostConnections},
                                        {MHD_OPTION_PER_IP_CONNECTION_LIMIT, kMostFromOneAddress},
                                        {MHD_OPTION_CONNECTION_TIMEOUT, kMostSilentSeconds},
                                        {MHD_OPTION_CONNECTION_MEMORY_LIMIT, kMostHeaderBytes}};
    if (tls) {
      flags |= MHD_USE_TLS;
      options.push_back({MHD_OPTION_HTTPS_MEM_CERT, 0, const_cast<char*>(tls->certificate.c_str())});
      options.push_back({MHD_OPTION_HTTPS_MEM_KEY, 0, const_cast<char*>(tls->key.c_str())});
      options.push_back({MHD_OPTION_HTTPS_PRIORITIES, 0, const_cast<char*>(kTls12AndLater)});
    }
    options.push_back({MHD_OPTION_END});
    return MHD_start_daemon(flags, 0, nullptr, nullptr, &on_request, this, MHD_OPTION_ARRAY, options.data(),
                            MHD_OPTION_NOTIFY_COMPLETED, &on_completed, this, MHD_OPTION_END);
  }

  /// Called for the headers, for each piece of the body, at its end, and once more when there is a response.
  static MHD_Result on_request(void* self, MHD_Connection* connection, const char* path, const char* method,
                               const char* /*version*/, const char* piece, size_t* piece_bytes, void** state) {
    if (*state == nullptr) {
      *state = new Exchange{{method, path, headers_of(connection)}};
      return MHD_YES;
    }
    Exchange& exchange = *static_cast<Exchange*>(*state);
    if (const size_t bytes = std::exchange(*piece_bytes, 0); bytes > 0) {
      exchange.body_bytes += bytes;
      if (exchange.body_bytes <= kMostBodyBytes) exchange.request.body.append(piece, bytes);
      return exchange.body_bytes <= kMostBytesReadInVain ? MHD_YES : MHD_NO;
    }
    return static_cast<Daemon*>(self)->answer(connection, exchange);
  }

  static void on_completed(void* self, MHD_Connection*, void** state, MHD_RequestTerminationCode) {
    const std::scoped_lock lock(static_cast<Daemon*>(self)->mutex_);
    delete static_cast<Exchange*>(std::exchange(*state, nullptr));
  }

  MHD_Result answer(MHD_Connection* connection, Exchange& exchange) {
    if (exchange.body_bytes > kMostBodyBytes) {
      return send(connection, {MHD_HTTP_CONTENT_TOO_LARGE, "text/plain",
                               fmt::format("a request may have {} bytes at most\n", kMostBodyBytes)});
    }
    std::unique_lock lock(mutex_);
    if (exchange.response) return send(connection, *exchange.response);
    if (is_closing_) return MHD_NO;
    ++suspended_;
    MHD_suspend_connection(connection);
    lock.unlock();
    handler_(std::move(exchange.request), [this, connection, &exchange](Response response) {
      const std::scoped_lock replying(mutex_);
      exchange.response = std::move(response);
      MHD_resume_connection(connection);
      --suspended_;
      replied_.notify_all();
    });
    return MHD_YES;
  }

  MHD_Result send(MHD_Connection* connection, const Response& response) const {
    const std::unique_ptr<MHD_Response, decltype(&MHD_destroy_response)> made(
        MHD_create_response_from_buffer(response.body.size(), const_cast<char*>(response.body.data()),
                                        MHD_RESPMEM_MUST_COPY),
        &MHD_destroy_response);
    if (!made) return MHD_NO;
    MHD_add_response_header(made.get(), MHD_HTTP_HEADER_CONTENT_TYPE, response.type.c_str());
    for (const auto& [name, value] : headers_) MHD_add_response_header(made.get(), name.c_str(), value.c_str());
    return MHD_queue_response(connection, response.status, made.get());
  }

  Address address_;
  const std::map<std::string, std::string> headers_;
  const Handler handler_;
  std::mutex mutex_;
  std::condition_variable replied_;
  int suspended_ = 0;
  bool is_closing_ = false;
  MHD_Daemon* daemon_ = nullptr;
};

HttpServer::HttpServer(const Address& listen, const std::optional<Tls>& tls, std::map<std::string, std::string> headers,
                       Handler handler)
    : daemon_(std::make_unique<Daemon>(listen, tls, std::move(headers), std::move(handler))) {}

HttpServer::~HttpServer() = default;

Address HttpServer::address() const { return daemon_->address(); }

}  // namespace sla2::coordinator::web
