// Usage: coding K N PAYLOAD_BYTES. Prints "NAME BYTES_PER_S" for ISA-L and each of our kernels, all
// making the same parity from the same buffers. They take turns, so that noise falls on all alike.
#include <isa-l/erasure_code.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>

#include "../../src/codec/native/kernels.h"

#define ROUNDS 7
#define ROUND_S 0.02

static int k, n, size_bytes;
static uint8_t matrix[64 * 64], tables[64 * 64 * 32], *payloads[64];

static double now_s(void) {
  struct timespec now;
  clock_gettime(CLOCK_THREAD_CPUTIME_ID, &now);
  return now.tv_sec + now.tv_nsec / 1e9;
}

// A null kernel stands for ISA-L.
static void encode(const kernel *ours) {
  if (ours) ours->combine(matrix + k * k, n - k, k, (const uint8_t *const *)payloads, payloads + k, size_bytes);
  else ec_encode_data(size_bytes, k, n - k, tables, payloads, payloads + k);
}

static double bytes_per_s(const kernel *ours) {
  const double start_s = now_s();
  double bytes = 0, spent_s;
  do {
    for (int repeat = 0; repeat < 8; repeat++, bytes += (double)k * size_bytes) encode(ours);
  } while ((spent_s = now_s() - start_s) < ROUND_S);
  return bytes / spent_s;
}

static int ascending(const void *left, const void *right) {
  const double difference = *(const double *)left - *(const double *)right;
  return (difference > 0) - (difference < 0);
}

int main(int count, char **arguments) {
  if (count != 4) return 2;
  k = atoi(arguments[1]), n = atoi(arguments[2]), size_bytes = atoi(arguments[3]);
  const size_t stride = ((size_t)size_bytes + 63) / 64 * 64, parity_bytes = (n - k) * stride;
  uint8_t *stripe = aligned_alloc(64, n * stride), *expected = malloc(parity_bytes);
  if (!stripe || !expected) return 1;
  for (size_t at = 0; at < n * stride; at++) stripe[at] = at < k * stride ? rand() : 0;
  for (int unit = 0; unit < n; unit++) payloads[unit] = stripe + unit * stride;
  gf_gen_cauchy1_matrix(matrix, n, k);
  ec_init_tables(k, n - k, matrix + k * k, tables);
  encode(NULL);
  memcpy(expected, payloads[k], parity_bytes);

  const kernel *kernels;
  const size_t kernel_count = supported_kernels(&kernels);
  double rates[MAX_KERNELS + 1][ROUNDS];
  for (int round = 0; round < ROUNDS; round++) {
    for (size_t turn = 0; turn <= kernel_count; turn++) {
      memset(payloads[k], 0, parity_bytes);
      rates[turn][round] = bytes_per_s(turn ? &kernels[turn - 1] : NULL);
      if (memcmp(expected, payloads[k], parity_bytes) == 0) continue;
      fputs("A kernel's parity differs from ISA-L's.\n", stderr);
      return 1;
    }
  }
  for (size_t turn = 0; turn <= kernel_count; turn++) {
    qsort(rates[turn], ROUNDS, sizeof(double), ascending);
    printf("%s %.0f\n", turn ? kernels[turn - 1].name : "isa-l", rates[turn][ROUNDS / 2]);
  }
  return 0;
}
