// A block-sparse matrix in compressed rows, with the arrays that it acts on.
#pragma once

#include <cstdint>

namespace sheafops {

// Blocks are (entries, p, q), inputs (columns, q, channels) and outputs (rows, p, channels).
// In a centred matrix, the first entry of row i multiplies x[i] and the others x[j] - x[i].
// Indices are checked when a pattern is built, not here.
struct Layout {
  const int32_t* offsets;
  const int32_t* columns;
  int64_t num_rows, num_columns, p, q, channels;
  bool centred;

  int64_t num_entries() const { return offsets[num_rows]; }
};

}  // namespace sheafops
