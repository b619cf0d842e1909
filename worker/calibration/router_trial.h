#pragma once

#include "model/router.h"
#include "sla2/v1/report.pb.h"
#include "worker/calibration/inputs.h"

namespace sla2::calibration {

/// Measures routers on held-out inputs, with the real operator on every query, and picks the one to publish.
class RouterTrial {
 public:
  RouterTrial(model::Router initial, model::Router top_k, model::Router learned);

  void measure(const LayerInput& input);

  /// For each head, the learned router if it beat the top-k router, and otherwise the top-k router.
  model::Router best() const;
  v1::CalibrationReport report() const;

 private:
  struct Entrant {
    model::Router router;
    /// float64 [layers, heads], summed over the inputs.
    at::Tensor errors;
  };

  /// bool [layers, heads]. A NaN never wins.
  at::Tensor learned_wins() const { return learned_.errors.lt(top_k_.errors); }

  Entrant initial_;
  Entrant top_k_;
  Entrant learned_;
  int64_t inputs_ = 0;
  int64_t tokens_ = 0;
};

}  // namespace sla2::calibration
