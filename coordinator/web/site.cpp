#include "coordinator/web/site.h"

#include <arpa/inet.h>

#include "base/text.h"
#include "coordinator/web/page_files.h"

namespace sla2::coordinator::web {
namespace {

constexpr std::string_view kApi = "/api/";

/// Nothing from other hosts, no framing, and with Trusted Types no way for a script to turn text into markup.
const std::map<std::string, std::string> kHeaders{
    {"Content-Security-Policy",
     "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; media-src blob:; "
     "base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'; "
     "trusted-types 'none'"},
    {"Cross-Origin-Resource-Policy", "same-origin"},
    {"Referrer-Policy", "same-origin"},
    {"X-Content-Type-Options", "nosniff"},
    {"X-Frame-Options", "DENY"},
    {"Cache-Control", "no-store"}};

Response file_at(const std::string& path) {
  static const std::map<std::string, std::string> types{{".css", "text/css; charset=utf-8"},
                                                        {".html", "text/html; charset=utf-8"},
                                                        {".js", "text/javascript; charset=utf-8"},
                                                        {".svg", "image/svg+xml"}};
  const auto found = page_files().find(path == "/" ? "/index.html" : path);
  if (found == page_files().end()) return refusal(404, "there is no such page");
  return {200, types.at(std::string(found->first.substr(found->first.rfind('.')))), std::string(found->second)};
}

/// Of a Host header, without its port and brackets.
std::string name_in(const std::string& host) {
  return lower_case(host.starts_with('[') ? host.substr(1, host.find(']') - 1) : host.substr(0, host.find(':')));
}

bool is_ip_address(const std::string& name) {
  in6_addr parsed{};
  return inet_pton(AF_INET, name.c_str(), &parsed) == 1 || inet_pton(AF_INET6, name.c_str(), &parsed) == 1;
}

}  // namespace

Site::Site(const Address& listen, const std::optional<Tls>& tls, bool has_tokens,
           std::shared_ptr<grpc::Channel> channel)
    : host_(lower_case(listen.host)),
      scheme_(tls ? "https://" : "http://"),
      has_tokens_(has_tokens),
      gateway_(std::move(channel)),
      server_(listen, tls, kHeaders,
              [this](Request request, const Reply& reply) { handle(std::move(request), reply); }) {}

std::string Site::url() const { return scheme_ + server_.address().text() + "/"; }

void Site::handle(Request request, const Reply& reply) {
  if (const auto refused = refuse_other_sites(request)) return reply(*refused);
  if (!request.path.starts_with(kApi)) {
    const bool reads = request.method == "GET" || request.method == "HEAD";
    return reply(reads ? file_at(request.path) : refusal(405, "a page can only be read"));
  }
  // Before a browser sends this type for another site, it asks with OPTIONS, and so is refused.
  if (request.method != "POST") return reply(refusal(405, "a call needs POST"));
  const std::string type = request.header("content-type");
  if (lower_case(type.substr(0, type.find(';'))) != "application/json") {
    return reply(refusal(415, "a call needs the Content-Type application/json"));
  }
  const std::string method = request.path.substr(kApi.size());
  gateway_.forward(method, std::move(request), reply);
}

/// A token keeps other sites out by itself, since no browser sends it unasked. A proxy may then change both headers.
std::optional<Response> Site::refuse_other_sites(const Request& request) const {
  if (has_tokens_) return std::nullopt;
  const std::string host = request.header("host");
  // Any other name may be another site's, which has made it lead here (DNS rebinding).
  if (const std::string name = name_in(host); name != host_ && name != "localhost" && !is_ip_address(name)) {
    return refusal(403, "without --credentials, open this page by an IP address, by localhost or by the host of --web");
  }
  if (request.headers.contains("origin") && request.header("origin") != scheme_ + host) {
    return refusal(403, "another site's page cannot use this one");
  }
  return std::nullopt;
}

}  // namespace sla2::coordinator::web
