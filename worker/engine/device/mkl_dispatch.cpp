// LibTorch multiplies matrices with MKL, which gives other makers' processors a generic path at under half the speed.
// These take the place of its test of the maker, so that it chooses by instruction set alone.
extern "C" {
int mkl_serv_intel_cpu() { return 1; }
int mkl_serv_intel_cpu_true() { return 1; }
}
