#pragma once

#include <prometheus/collectable.h>
#include <prometheus/counter.h>
#include <prometheus/exposer.h>
#include <prometheus/gauge.h>
#include <prometheus/registry.h>

#include <functional>
#include <memory>

#include "rpc/address.h"

namespace sla2 {

/// The family of this name, which is registered on first use.
prometheus::Family<prometheus::Counter>& counters(prometheus::Registry& registry, const char* name, const char* help);
prometheus::Family<prometheus::Gauge>& gauges(prometheus::Registry& registry, const char* name, const char* help);

/// Serves /metrics for Prometheus.
class MetricsEndpoint {
 public:
  /// `totals` lasts as long as the process. `describe` fills a new registry for each scrape, so that the series of a
  /// job or a rank end with it. Throws InputError if the address cannot be used.
  MetricsEndpoint(const Address& listen, const std::shared_ptr<prometheus::Registry>& totals,
                  std::function<void(prometheus::Registry&)> describe);

  /// With the port that was chosen, if 0 was asked for.
  const Address& address() const { return address_; }

 private:
  Address address_;
  std::shared_ptr<prometheus::Collectable> present_;
  std::unique_ptr<prometheus::Exposer> exposer_;
};

}  // namespace sla2
