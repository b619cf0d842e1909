file(GLOB stages CONFIGURE_DEPENDS *.cpp)
sla2_library(sla2_stages PCH engine SOURCES ${stages} PUBLIC sla2_task)
