#pragma once

#include "worker/engine/data/libav.h"

// What libavfilter does for a frame. Neither keeps any state, so a frame comes out the same wherever reading began.
// Both throw Unusable if FFmpeg cannot do it.
namespace sla2::data {

/// The frame at the time of its first field, as by the filter yadif. A neighbour is null at an end of the clip.
Frame deinterlace(const AVFrame* before, const AVFrame& frame, const AVFrame* after);

/// Whether its curve is HLG or PQ.
bool is_hdr(const AVFrame& frame);

/// Planar RGB, on the curve and the primaries of `tags`, as 8 bits of BT.709. Alpha stays.
Frame tone_map(const AVFrame& rgb, const AVFrame& tags);

}  // namespace sla2::data
