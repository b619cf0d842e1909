#pragma once

#include "model/attention/router.h"
#include "sla2/v1/report.pb.h"
#include "worker/engine/calibration/inputs.h"

namespace sla2::calibration {

/// Measures routers on held-out inputs, with the real operator on every query, and picks the one to publish.
class RouterTrial {
 public:
  RouterTrial(model::Router initial, model::Router top_k, model::Router learned, int64_t heads);

  void measure(const LayerInput& input);
  /// Afterwards, adds what the other ranks have measured on their heads.
  void combine(parallel::Communicator& ranks);

  /// For each head, the router with the lowest error: the learned one, or top-k with alpha fitted or as it began.
  model::Router best() const;
  v1::CalibrationReport report() const;
  int64_t head_dim() const { return head_dim_; }

 private:
  struct Entrant {
    model::Router router;
    /// float64 [layers, heads], summed over the inputs.
    at::Tensor errors;
    model::SelfAttention attention;
  };

  /// Each head's tensors and error from whichever has the lower error. A challenger that ties, or is NaN, loses.
  static Entrant better_of(const Entrant& holder, const Entrant& challenger);
  Entrant best_top_k() const { return better_of(top_k_, initial_); }

  Entrant initial_;
  Entrant top_k_;
  Entrant learned_;
  int64_t inputs_ = 0;
  int64_t head_dim_ = 0;
  /// The largest so far.
  model::Grid grid_;
  /// Each layer's least time on it.
  std::vector<double> seconds_;
};

}  // namespace sla2::calibration
