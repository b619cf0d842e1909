#include "rpc/metrics_endpoint.h"

#include <fmt/core.h>

#include "base/error.h"
#include "rpc/program.h"

namespace sla2 {
namespace {

class Present : public prometheus::Collectable {
 public:
  explicit Present(std::function<void(prometheus::Registry&)> describe) : describe_(std::move(describe)) {}

  std::vector<prometheus::MetricFamily> Collect() const override {
    prometheus::Registry registry;
    gauges(registry, "sla2_build_info", "Always 1, labelled with the release.").Add({{"version", release()}}).Set(1);
    describe_(registry);
    return registry.Collect();
  }

 private:
  std::function<void(prometheus::Registry&)> describe_;
};

}  // namespace

prometheus::Family<prometheus::Counter>& counters(prometheus::Registry& registry, const char* name, const char* help) {
  return prometheus::BuildCounter().Name(name).Help(help).Register(registry);
}

prometheus::Family<prometheus::Gauge>& gauges(prometheus::Registry& registry, const char* name, const char* help) {
  return prometheus::BuildGauge().Name(name).Help(help).Register(registry);
}

MetricsEndpoint::MetricsEndpoint(const Address& listen, const std::shared_ptr<prometheus::Registry>& totals,
                                 std::function<void(prometheus::Registry&)> describe)
    : address_(listen), present_(std::make_shared<Present>(std::move(describe))) {
  try {
    exposer_ = std::make_unique<prometheus::Exposer>(listen.text());
  } catch (const std::runtime_error&) {
    throw InputError(
        fmt::format("cannot serve metrics on {}: the port is in use, or the host is not this machine", listen.text()));
  }
  exposer_->RegisterCollectable(totals);
  exposer_->RegisterCollectable(present_);
  address_.port = exposer_->GetListeningPorts().at(0);
}

}  // namespace sla2
