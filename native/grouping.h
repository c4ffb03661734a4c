// A stable counting sort, which lays out a sparse matrix whose indices are only known under jit.
#pragma once

#include <algorithm>
#include <cstdint>

namespace sheafops {

// Afterwards, order[offsets[g]] to order[offsets[g + 1] - 1] are the positions whose key is g.
// Returns false, and leaves `order` as it was, if a key lies outside [0, groups).
inline bool Group(const int32_t* keys, int32_t size, int32_t groups, int32_t* offsets,
                  int32_t* order) {
  std::fill_n(offsets, int64_t{groups} + 1, 0);
  for (int32_t k = 0; k < size; ++k) {
    if (keys[k] < 0 || keys[k] >= groups) return false;
    ++offsets[keys[k]];
  }
  for (int32_t g = 0; g < groups; ++g) offsets[g + 1] += offsets[g];
  // Each offset is now the end of its group, and comes down to the start as the group is filled.
  for (int32_t k = size - 1; k >= 0; --k) order[--offsets[keys[k]]] = k;
  return true;
}

}  // namespace sheafops
