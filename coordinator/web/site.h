#pragma once

#include <memory>
#include <optional>
#include <string>

#include "coordinator/web/gateway.h"
#include "coordinator/web/http_server.h"

namespace sla2::coordinator::web {

/// The web page's files, and under /api/ its calls. It serves for as long as it exists.
class Site {
 public:
  /// `has_tokens` says whether the services behind `channel` ask for one. Throws InputError if the address is no use.
  Site(const Address& listen, const std::optional<Tls>& tls, bool has_tokens, std::shared_ptr<grpc::Channel> channel);

  std::string url() const;

 private:
  void handle(Request request, const Reply& reply);
  std::optional<Response> refuse_other_sites(const Request& request) const;

  const std::string host_;
  const std::string scheme_;
  const bool has_tokens_;
  Gateway gateway_;
  HttpServer server_;
};

}  // namespace sla2::coordinator::web
