#pragma once

#include <functional>
#include <map>
#include <memory>
#include <optional>
#include <string>

#include "rpc/address.h"

namespace sla2::coordinator::web {

struct Request {
  std::string method;
  /// Without the query.
  std::string path;
  /// By their names in lower case.
  std::map<std::string, std::string> headers;
  std::string body;

  /// Empty if it is absent.
  std::string header(const std::string& name) const;
};

struct Response {
  unsigned status = 200;
  std::string type;
  std::string body;
};

/// To be called once, from any thread.
using Reply = std::function<void(Response)>;

/// Both are PEM.
struct Tls {
  std::string certificate;
  std::string key;
};

/// HTTP/1.1 on one thread, with bounds on the number of connections, their silence, and the size of a request.
class HttpServer {
 public:
  /// Runs on that thread, so it must neither wait nor throw.
  using Handler = std::function<void(Request, Reply)>;

  /// Every reply carries `headers`. Throws InputError if the address cannot be used.
  HttpServer(const Address& listen, const std::optional<Tls>& tls, std::map<std::string, std::string> headers,
             Handler handler);
  /// Waits for the replies that are owed.
  ~HttpServer();

  /// With the port that was chosen, where 0 was asked for.
  Address address() const;

 private:
  class Daemon;
  std::unique_ptr<Daemon> daemon_;
};

}  // namespace sla2::coordinator::web
