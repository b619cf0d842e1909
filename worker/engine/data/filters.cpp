#include "worker/engine/data/filters.h"

extern "C" {
#include <libavfilter/avfilter.h>
#include <libavfilter/buffersink.h>
#include <libavfilter/buffersrc.h>
}

#include <fmt/core.h>

#include <span>
#include <string_view>
#include <utility>

#include "worker/engine/data/unusable.h"

namespace sla2::data {
namespace {

// The last frame that a chain of filters gives for these, which are alike in size and format. `task` completes
// "FFmpeg cannot ...".
Frame run_filters(const std::string& filters, std::span<Frame> frames, const char* task) {
  const auto check = [&](int status) {
    if (status == AVERROR(ENOMEM)) throw std::bad_alloc();
    if (status < 0) throw Unusable(fmt::format("FFmpeg cannot {} ({})", task, describe_error(status)));
  };
  const AvPointer<AVFilterGraph, avfilter_graph_free> graph(avfilter_graph_alloc());
  if (!graph) throw std::bad_alloc();
  graph->nb_threads = 1;
  const AVFrame& first = *frames.front();
  std::string source = fmt::format("buffer=video_size={}x{}:pix_fmt={}:time_base=1/1:pixel_aspect=1/1", first.width,
                                   first.height, first.format);
#if LIBAVFILTER_VERSION_MAJOR >= 10
  source += fmt::format(":colorspace={}:range={}", int{first.colorspace}, int{first.color_range});
#endif
  const std::string text = fmt::format("sws_flags=bicubic+accurate_rnd+bitexact;{},{},buffersink", source, filters);
  check(avfilter_graph_parse_ptr(graph.get(), text.c_str(), nullptr, nullptr, nullptr));
  check(avfilter_graph_config(graph.get(), nullptr));
  AVFilterContext* input = nullptr;
  AVFilterContext* output = nullptr;
  for (AVFilterContext* filter : std::span(graph->filters, graph->nb_filters)) {
    if (filter->nb_inputs == 0) input = filter;
    if (filter->nb_outputs == 0) output = filter;
  }

  int64_t pts = 0;
  for (const Frame& frame : frames) {
    frame->pts = pts++;
    check(av_buffersrc_add_frame(input, frame.get()));
  }
  Frame last;
  for (;;) {
    Frame frame = own(av_frame_alloc());
    const int status = av_buffersink_get_frame(output, frame.get());
    if (status == AVERROR(EAGAIN) && last) return last;
    check(status);
    last = std::move(frame);
  }
}

}  // namespace

Frame deinterlace(const AVFrame* before, const AVFrame& frame, const AVFrame* after) {
  const auto neighbour = [&](const AVFrame* other) {
    const bool fits = other != nullptr && other->width == frame.width && other->height == frame.height &&
                      other->format == frame.format;
    Frame copy = own(av_frame_clone(fits ? other : &frame));
    // So that the filter only looks at it.
    set_fields(*copy, Fields::kProgressive);
    copy->repeat_pict = 0;
    return copy;
  };
  std::array frames{neighbour(before), own(av_frame_clone(&frame)), neighbour(after)};
  // It gives each frame when it gets the next.
  return run_filters("yadif=deint=interlaced", frames, "deinterlace it");
}

bool is_hdr(const AVFrame& frame) {
  return frame.color_trc == AVCOL_TRC_SMPTE2084 || frame.color_trc == AVCOL_TRC_ARIB_STD_B67;
}

Frame tone_map(const AVFrame& rgb, const AVFrame& tags) {
  std::array frames{own(av_frame_clone(&rgb))};
  frames[0]->colorspace = AVCOL_SPC_RGB;
  frames[0]->color_range = AVCOL_RANGE_JPEG;
  frames[0]->color_trc = tags.color_trc;
  frames[0]->color_primaries = tags.color_primaries == AVCOL_PRI_UNSPECIFIED ? AVCOL_PRI_BT2020 : tags.color_primaries;
  // White is 203 nits, as in BT.2408, and 1,000 nits become the brightest level. Mobius leaves darker colours as they
  // are. A clip's own peak is not used: it may come with some frames only, which would flicker.
  const std::string filters = fmt::format(
      "zscale=t=linear:npl=203,format={0}f32le,zscale=p=bt709,tonemap=mobius:desat=0:peak=4.926,"
      "zscale=t=bt709,format={0}",
      rgb.format == AV_PIX_FMT_GBRAP16 ? "gbrap" : "gbrp");
  return run_filters(filters, frames, "bring its HDR to SDR with the filters zscale and tonemap");
}

}  // namespace sla2::data
