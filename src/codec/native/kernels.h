// Matrix-times-payloads over GF(2^8), once for each instruction set. Independent of Node.
#ifndef SCARFS_KERNELS_H
#define SCARFS_KERNELS_H

#include <stddef.h>
#include <stdint.h>

#define MAX_KERNELS 5

// targets[row] = the sum over columns of matrix[row * columns + column] * sources[column].
// No target may overlap a source or another target.
typedef void combine_fn(const uint8_t *matrix, size_t rows, size_t columns, const uint8_t *const *sources,
                        uint8_t *const *targets, size_t size_bytes);

typedef struct {
  const char *name;
  combine_fn *combine;
} kernel;

// The kernels that this processor runs, fastest first. There is always one.
size_t supported_kernels(const kernel **list);

#endif
