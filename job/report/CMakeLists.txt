sla2_library(sla2_job_report PCH plain
  SOURCES chart.cpp comparison.cpp html.cpp journal.cpp report_html.cpp scores.cpp summary.cpp tensorboard.cpp
          verdict.cpp video.cpp video_sections.cpp wording.cpp
  PUBLIC sla2_job_output
  PRIVATE PkgConfig::libav)
