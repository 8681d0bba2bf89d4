// Include before Highway. Our kernels keep vectors in structs, which scalable vectors do not allow,
// and every machine that we run on has something better than SSSE3.
#pragma once

#define HWY_DISABLED_TARGETS (HWY_SSSE3 | HWY_SVE | HWY_SVE2 | HWY_SVE_256 | HWY_SVE2_128 | HWY_RVV)
