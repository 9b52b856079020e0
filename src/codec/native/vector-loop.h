// The body of one vector kernel. kernels.c includes it once for each instruction set, having defined:
//   NAME, TARGET          the function's name and its attribute
//   VECTOR, LOAD, STORE   the register type and its unaligned moves
//   TIMES(vector, factor) every byte of the vector times one field element

#define PASTE_(left, right) left##right
#define PASTE(left, right) PASTE_(left, right)
#define ROWS PASTE(NAME, _rows)
#define STEP_BYTES (2 * sizeof(VECTOR))

// `rows` is a constant at every call, so that the sums stay in registers.
static inline __attribute__((always_inline)) TARGET void ROWS(const uint8_t *matrix, size_t rows, size_t columns,
                                                              const uint8_t *const *sources, uint8_t *const *targets,
                                                              size_t size_bytes) {
  const size_t last = size_bytes - STEP_BYTES;
  for (size_t next = 0; next < size_bytes; next += STEP_BYTES) {
    // The tail is a whole step that overlaps the one before it, and stores the same bytes again.
    const size_t at = next < last ? next : last;
    VECTOR sums[ROWS_AT_ONCE][2];
    for (size_t row = 0; row < rows; row++) sums[row][0] = sums[row][1] = (VECTOR){0};
    for (size_t column = 0; column < columns; column++) {
      const VECTOR first = LOAD(sources[column] + at);
      const VECTOR second = LOAD(sources[column] + at + sizeof(VECTOR));
      for (size_t row = 0; row < rows; row++) {
        const uint8_t factor = matrix[row * columns + column];
        sums[row][0] ^= TIMES(first, factor);
        sums[row][1] ^= TIMES(second, factor);
      }
    }
    for (size_t row = 0; row < rows; row++) {
      uint8_t *target = targets[row] + at;
      STORE(target, sums[row][0]);
      STORE(target + sizeof(VECTOR), sums[row][1]);
    }
  }
}

static TARGET void NAME(const uint8_t *matrix, size_t rows, size_t columns, const uint8_t *const *sources,
                        uint8_t *const *targets, size_t size_bytes) {
  if (size_bytes < STEP_BYTES) {
    combine_scalar(matrix, rows, columns, sources, targets, size_bytes);
    return;
  }
  for (size_t row = 0; row < rows; row += ROWS_AT_ONCE) {
    const uint8_t *factors = matrix + row * columns;
    switch (rows - row) {
      case 1: ROWS(factors, 1, columns, sources, targets + row, size_bytes); break;
      case 2: ROWS(factors, 2, columns, sources, targets + row, size_bytes); break;
      case 3: ROWS(factors, 3, columns, sources, targets + row, size_bytes); break;
      default: ROWS(factors, ROWS_AT_ONCE, columns, sources, targets + row, size_bytes);
    }
  }
}

#undef STEP_BYTES
#undef ROWS
#undef NAME
#undef TARGET
#undef VECTOR
#undef LOAD
#undef STORE
#undef TIMES
