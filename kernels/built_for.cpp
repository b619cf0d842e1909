// python/sla2/_operator.py reads this from the library's file, since a library for another torch may crash on loading.
// The CUDA is 0 in a build without GPU code.

namespace sla2::kernels {

extern const char* const kBuiltFor;
const char* const kBuiltFor = "sla2 is built for " SLA2_BUILT_FOR;

}  // namespace sla2::kernels
